"""Plays evaluation episodes, for trained policies and stock baselines alike, in memory that does not grow with them."""

from collections.abc import Callable, Sequence
from contextlib import closing

import gymnasium as gym
import numpy as np

from coagent_rllib.engine.loop import Loop, Observer
from coagent_rllib.engine.stepper import Chooser
from coagent_rllib.engine.vector_envs import vectorise
from coagent_rllib.network.wiring import Wiring


class Totals(Observer):
    """Holds each episode's return and length, in the order of the seeds, and each coagent's executions in all."""

    def __init__(self, wiring: Wiring, episodes: int) -> None:
        self.returns, self.lengths = np.zeros(episodes), np.zeros(episodes, int)
        self.executions = dict.fromkeys(wiring.nodes, 0)

    def on_atomic_step(self, loop: Loop) -> None:
        for name, executed in loop.stepper.executed.items():
            self.executions[name] += int(np.count_nonzero(executed[loop.valid]))

    def on_env_step(self, loop: Loop) -> None:
        ended = loop.episode[loop.done]
        self.returns[ended], self.lengths[ended] = loop.returns[loop.done], loop.lengths[loop.done]


def play_episodes(
    make_env: Callable[[], gym.Env],
    copies: int,
    wiring: Wiring,
    make_chooser: Callable[[np.random.Generator], Chooser],
    seeds: Sequence[int],
    *observers: Observer,
) -> Totals:
    """Plays one episode from each env seed, in at most that many copies of the env."""
    # Not default_rng(seed), which is the env's own stream.
    rng, totals = np.random.default_rng(np.random.SeedSequence(seeds[0], spawn_key=(1,))), Totals(wiring, len(seeds))
    with closing(vectorise([make_env] * min(copies, len(seeds)))) as env:
        loop = Loop(env, wiring, rng, totals, *observers)
        loop.seed(seeds)
        loop.play(make_chooser(rng), len(seeds))
    return totals
