"""Runs a policy, and records who executed and what each held on every atomic step."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import gymnasium as gym
import numpy as np

from coagent_rllib.learning.policy.trained import CoagentPolicy, filtered_chooser
from coagent_rllib.network.spaces import categories, leaves, pick
from coagent_rllib.network.stepper import Stepper, require_finite_reward
from coagent_rllib.network.wiring import Wiring

_LONGEST, _SHORTEST = 2_000, 10  # env steps after which an episode is cut
_TURNS = 100_000  # in one episode; a hundred output components take as much room as a turn


@dataclass(frozen=True, eq=False)
class Episode:
    held: dict[str, np.ndarray]  # [T, units, components], as other coagents see them
    executed: dict[str, np.ndarray]  # [T, units]
    rewards: np.ndarray  # [env steps]
    durations: np.ndarray  # [env steps]
    finished: bool


def alike(found: gym.Space, expected: gym.Space) -> bool:
    """Whether a policy for one space can serve the other. A Box's bounds may differ."""

    def form(space: gym.Space) -> list[object]:
        return [(path, leaf.shape, np.ravel(categories(leaf) or ()).tolist()) for path, leaf in leaves(space)]

    return form(found) == form(expected)


def step_limit(wiring: Wiring) -> int:
    """Lower for a large network, so that an endless episode takes seconds there too."""
    turns = wiring.network.substeps * sum(1 + node.units * node.output.width / 100 for node in wiring.nodes.values())
    return int(np.clip(_TURNS / turns, _SHORTEST, _LONGEST))


def record(policy: CoagentPolicy, env: gym.Env, episodes: int, seed: int) -> Iterator[Episode]:
    """`env` is the policy's own, without any filters, since signals are read from what it gives."""
    wiring, limit = policy.wiring, step_limit(policy.wiring)
    seen = partial(policy.connectors.filters.observation, policy.connectors.observation_space)
    # Not default_rng(seed), which is the env's own stream.
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
    stepper, choose = Stepper(wiring, 1, rng), filtered_chooser(policy.models, policy.connectors, rng)
    for episode in range(episodes):
        observation, info = env.reset(seed=None if episode else seed)
        stepper.restart()
        held: dict[str, list[np.ndarray]] = {name: [] for name in wiring.nodes}
        executed: dict[str, list[np.ndarray]] = {name: [] for name in wiring.nodes}
        rewards: list[float] = []
        durations: list[float] = []
        finished = False
        while not finished and len(rewards) < limit:
            stepper.observe_one(seen(observation), info, observation)
            for _ in range(wiring.network.substeps):
                stepper.run(choose)
                for name in wiring.nodes:
                    held[name].append(stepper.held[name][0].copy())
                    executed[name].append(stepper.executed[name][0].copy())
                stepper.advance()
            observation, reward, terminated, truncated, info = env.step(pick(wiring.action_space, stepper.action(), 0))
            require_finite_reward(reward)
            rewards.append(np.asarray(reward, float).item())
            if wiring.network.duration is not None:
                stepper.elapse(np.array([terminated]), [observation], [info])
            durations.append(float(stepper.duration[0]))
            finished = bool(terminated or truncated)
        yield Episode(
            {name: node.output.seen(np.array(held[name])) for name, node in wiring.nodes.items()},
            {name: np.array(rows) for name, rows in executed.items()},
            np.array(rewards),
            np.array(durations),
            finished,
        )
