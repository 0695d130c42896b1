"""Runs a policy, and records who executed and what each held on every atomic step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import gymnasium as gym
import numpy as np

from coagent_rllib.engine.evaluation import play_episodes
from coagent_rllib.engine.transition import AtomicStep, Observer, Transition
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.policy.trained import CoagentPolicy, filtered_chooser
from coagent_rllib.simulators.copies import env_seeds

_LONGEST, _SHORTEST = 2_000, 10  # env steps after which an episode is cut
_TURNS = 100_000  # in one episode; a hundred output components take as much room as a turn


@dataclass(frozen=True, eq=False)
class Episode:
    held: dict[str, np.ndarray]  # [T, units, components], as other coagents see them
    executed: dict[str, np.ndarray]  # [T, units]
    latency: dict[str, np.ndarray]  # [T, units] of the execution that starts there, for the coagents with one
    rewards: np.ndarray  # [env steps]
    durations: np.ndarray  # [env steps]
    finished: bool


def step_limit(wiring: Wiring) -> int:
    """Returns where an episode is cut: sooner for a large network, so that an endless one takes seconds there too."""
    turns = wiring.network.substeps * sum(1 + node.units * node.shown.width / 100 for node in wiring.nodes.values())
    return int(np.clip(_TURNS / turns, _SHORTEST, _LONGEST))


class _Traces(Observer):
    """Hands on each episode of a single env when it ends."""

    def __init__(self, wiring: Wiring, take: Callable[[Episode], None]) -> None:
        self._wiring, self._take = wiring, take
        self._steps: list[AtomicStep] = []
        self._outcomes: list[tuple[float, float]] = []

    def on_atomic_step(self, step: AtomicStep) -> None:
        self._steps.append(step._replace(board=np.zeros(0), drawn={}).copy())

    def on_env_step(self, transition: Transition) -> None:
        self._outcomes.append((transition.reward[0], transition.duration[0]))
        if not transition.done[0]:
            return
        wiring, steps = self._wiring, self._steps
        rewards, durations = np.transpose(self._outcomes)
        held = {
            name: node.shown.seen(np.array([s.held[name][0] for s in steps])) for name, node in wiring.nodes.items()
        }
        executed = {name: np.array([step.executed[name][0] for step in steps]) for name in wiring.nodes}
        latency = {name: np.array([step.latency[name][0] for step in steps]) for name in wiring.delayed}
        finished = bool(transition.terminated[0]) or len(rewards) < step_limit(wiring)
        self._take(Episode(held, executed, latency, rewards, durations, finished))
        self._steps, self._outcomes = [], []


class _Borrowed(gym.wrappers.TimeLimit):
    is_checked = True  # by its owner

    def close(self) -> None:
        """Leaves the env open for its owner."""


def record(policy: CoagentPolicy, env: gym.Env, episodes: int, seed: int, take: Callable[[Episode], None]) -> None:
    """Plays that many episodes in `env`, which is as the policy sees it, and calls `take` with each."""
    choose = partial(filtered_chooser, policy.models, policy.connectors)
    seeds = env_seeds(seed, episodes)
    wiring = policy.wiring
    play_episodes(partial(_Borrowed, env, step_limit(wiring)), 1, wiring, choose, seeds, _Traces(wiring, take))
