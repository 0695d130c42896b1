"""Plays evaluation episodes, for trained policies and stock baselines alike, in memory that does not grow with them."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np

from coagent_rllib.engine.loop import Loop
from coagent_rllib.engine.stepper import Chooser, Stepper
from coagent_rllib.engine.transition import AtomicStep, Observer, Transition
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.infos import by_env
from coagent_rllib.simulators.vector_envs import ASYNC, CopyPlan, Maker, vectorise

ENDLESS = 10_000  # env steps at which an episode is cut, if its env shows no time limit
_CUT = "@cut"  # in the info of an episode's last step


class Totals(Observer):
    """Holds each episode's return and length, in the order of the seeds, and each coagent's executions in all."""

    def __init__(self, wiring: Wiring, episodes: int) -> None:
        self.returns = np.zeros(episodes)
        self.lengths = np.zeros(episodes, int)
        self.executions = dict.fromkeys(wiring.nodes, 0)
        self.agent_returns: dict[Any, float] = {}  # in all, where the env has rewards by agent
        self.cut = 0  # episodes that `limited` ended, and not the env

    def on_atomic_step(self, step: AtomicStep) -> None:
        for name, executed in step.executed.items():
            self.executions[name] += int(np.count_nonzero(executed[step.valid]))

    def on_env_step(self, transition: Transition) -> None:
        rows = np.flatnonzero(transition.done)
        if not len(rows):
            return
        ended = transition.episode[rows]
        self.returns[ended] = transition.returns[rows]
        self.lengths[ended] = transition.lengths[rows]
        if transition.agent_returns is not None:
            for agent, earned in zip(transition.agents, transition.agent_returns[rows].sum(axis=0), strict=False):
                self.agent_returns[agent] = self.agent_returns.get(agent, 0.0) + float(earned)
        infos = by_env(transition.answer.info, len(transition.done))
        self.cut += sum(_CUT in infos[row] for row in rows)


def play_episodes(
    make_env: Maker,
    copies: CopyPlan | int,
    wiring: Wiring,
    make_chooser: Callable[[np.random.Generator], Chooser],
    seeds: Sequence[int],
    *observers: Observer,
    name: str = "the env",
    stepper: Stepper | None = None,
) -> Totals:
    """Plays one episode from each env seed, in at most that many copies. A bare number keeps them in this process."""
    # Not default_rng(seed), which is the env's own stream.
    rng = np.random.default_rng(np.random.SeedSequence(seeds[0], spawn_key=(1,)))
    totals = Totals(wiring, len(seeds))
    count, apart = (copies, False) if isinstance(copies, int) else (copies.size, copies.apart(name))
    makers = [make_env] * (stepper.size if stepper else min(count, len(seeds)))
    with closing(vectorise(makers, ASYNC if apart else None, name, resets_by_step=False)) as env:
        choose = make_chooser(rng)
        if isinstance(choose, Observer):  # it keeps a recurrent state of its own
            observers = (*observers, choose)
        loop = Loop(env, wiring, rng, totals, *observers, stepper=stepper)
        loop.seed(seeds)
        loop.play(choose, len(seeds))
    return totals


def limited(make_env: Maker, max_steps: int | None = None) -> gym.Env:
    """Makes an env whose episodes end: after `max_steps`, or else at its own limit, or else after `ENDLESS`."""
    env = make_env()
    return env if max_steps is None and _has_limit(env) else _Cut(env, max_steps or ENDLESS)


def _has_limit(env: Any) -> bool:
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            return True
        env = env.env
    game = getattr(env, "game", None)  # of a joint env. PettingZoo's envs keep their limit as max_cycles.
    if isinstance(game, gym.Wrapper):
        return _has_limit(game)
    return bool(getattr(getattr(game, "unwrapped", game), "max_cycles", None))


class _Cut(gym.Wrapper):
    def __init__(self, env: gym.Env, steps: int) -> None:
        super().__init__(env)
        self._steps = self._left = steps

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self._left = self._steps
        return self.env.reset(**arguments)

    def step(self, action: Any) -> Any:
        answer = self.env.step(action)
        self._left = self._left - 1
        if self._left > 0 or answer[2] or answer[3]:
            return answer
        return answer[0], answer[1], False, True, {**answer[4], _CUT: True}
