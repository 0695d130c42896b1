"""Runs a policy, and records who executed and what each held on every atomic step."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from coagent_rllib.engine.evaluation import play_episodes
from coagent_rllib.engine.loop import Loop, Observer
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing.spaces import categories, leaves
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


def alike(found: gym.Space, expected: gym.Space) -> bool:
    """Says whether a policy for one space can serve the other. A Box's bounds may differ."""

    def form(space: gym.Space) -> list[object]:
        return [(path, leaf.shape, np.ravel(categories(leaf) or ()).tolist()) for path, leaf in leaves(space)]

    return form(found) == form(expected)


def step_limit(wiring: Wiring) -> int:
    """Returns where an episode is cut: sooner for a large network, so that an endless one takes seconds there too."""
    turns = wiring.network.substeps * sum(1 + node.units * node.output.width / 100 for node in wiring.nodes.values())
    return int(np.clip(_TURNS / turns, _SHORTEST, _LONGEST))


class _Traces(Observer):
    """Hands on each episode when it ends."""

    def __init__(self, take: Callable[[Episode], None]) -> None:
        self._take, self._steps = take, defaultdict[int, list[Any]](list)  # by env
        self._outcomes = defaultdict[int, list[tuple[float, float]]](list)

    def on_atomic_step(self, loop: Loop) -> None:
        for row in np.flatnonzero(loop.valid).tolist():
            latency = {name: own.latency for name, own in loop.stepper.under_way.items()}
            parts = loop.stepper.held, loop.stepper.executed, latency
            self._steps[row].append([{name: array[row].copy() for name, array in part.items()} for part in parts])

    def on_env_step(self, loop: Loop) -> None:
        for row in np.flatnonzero(loop.valid).tolist():
            self._outcomes[row].append((loop.reward[row], loop.stepper.duration[row]))
            if loop.done[row]:
                nodes, steps, (rewards, durations) = (
                    loop.wiring.nodes,
                    self._steps.pop(row),
                    np.transpose(self._outcomes.pop(row)),
                )
                held = {
                    name: node.output.seen(np.array([step[0][name] for step in steps])) for name, node in nodes.items()
                }
                executed = {name: np.array([step[1][name] for step in steps]) for name in nodes}
                latency = {name: np.array([step[2][name] for step in steps]) for name in loop.wiring.delayed}
                finished = bool(loop.terminated[row]) or len(rewards) < step_limit(loop.wiring)
                self._take(Episode(held, executed, latency, rewards, durations, finished))


class _Borrowed(gym.wrappers.TimeLimit):
    is_checked = True  # by its owner

    def close(self) -> None:
        """Leaves the env open for its owner."""


def record(policy: CoagentPolicy, env: gym.Env, episodes: int, seed: int, take: Callable[[Episode], None]) -> None:
    """Plays that many episodes in `env`, which is as the policy sees it, and calls `take` with each."""
    choose, seeds = partial(filtered_chooser, policy.models, policy.connectors), env_seeds(seed, episodes)
    play_episodes(partial(_Borrowed, env, step_limit(policy.wiring)), 1, policy.wiring, choose, seeds, _Traces(take))
