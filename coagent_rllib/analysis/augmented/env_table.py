"""Reads the transition table `P` that Gymnasium's toy-text envs expose."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import Space, wrappers

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.parsing.spaces import assemble, categories, leaves, reach
from coagent_rllib.simulators.action_masks import WithMasks
from coagent_rllib.simulators.teams.dicts import DictsByAgent

_ONLOOKERS = (
    DictsByAgent,  # which changes only the infos of an env that gives one reward
    WithMasks,
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
)


class Numbering:
    """Numbers the values of a categorical space in row-major order."""

    def __init__(self, space: Space) -> None:
        self.space = space
        found = [categories(leaf) for _, leaf in leaves(space)]
        if any(part is None for part in found):
            raise CoagentError(f"the exact solver cannot list the values of {brief(space)}. It needs discrete spaces.")
        self.sizes, self.starts = (np.concatenate(column).tolist() for column in zip(*found, strict=True))
        self.size: int = math.prod(self.sizes)

    def components(self, numbers: np.ndarray) -> np.ndarray:
        return np.stack(np.unravel_index(numbers, self.sizes), axis=1) + self.starts

    def values(self, numbers: np.ndarray) -> Any:
        """Returns a batch, laid out as a vector env does it."""
        parts = [leaf for _, leaf in leaves(self.space)]
        edges = np.cumsum([math.prod(leaf.shape or ()) for leaf in parts])[:-1]
        blocks = zip(np.split(self.components(numbers), edges, axis=1), parts, strict=True)
        return assemble(self.space, (b.reshape(-1, *leaf.shape or ()).astype(leaf.dtype) for b, leaf in blocks))

    def numbers(self, batch: Any, size: int) -> np.ndarray:
        columns = [np.reshape(reach(batch, path), (size, -1)) for path, _ in leaves(self.space)]
        try:
            return np.ravel_multi_index(tuple((np.hstack(columns).astype(np.int64) - self.starts).T), self.sizes)
        except ValueError:
            raise CoagentError(f"the values {brief(batch)} do not all lie in {brief(self.space)}.") from None

    def keys(self, table: Any) -> list[Any]:
        """Returns what indexes `table`: a Discrete's own values, else tuples of components or their numbers."""
        if isinstance(self.space, gym.spaces.Discrete):
            return list(range(self.starts[0], self.starts[0] + self.size))
        if isinstance(table, Mapping) and isinstance(next(iter(table)), tuple):
            return [tuple(row) for row in self.components(np.arange(self.size)).tolist()]
        return list(range(self.size))


@dataclass(frozen=True)
class EnvTable:
    """Describes one move in row `state * actions + action`. Its transitions are those on which the episode goes on."""

    states: list[Any]  # as P names them
    actions: list[Any]
    infos: list[Any]  # the distinct fifth items; the first is None
    row: np.ndarray  # [transition]
    after: np.ndarray  # [transition], the next state
    probability: np.ndarray  # [transition]
    info: np.ndarray  # [transition], an index into `infos`
    reward: np.ndarray  # [row], the mean
    may_end: np.ndarray  # [row]
    start: np.ndarray  # [state]


def require_table(env: gym.Env) -> None:
    while isinstance(env, gym.Wrapper):
        passes_on = type(env).step is gym.Wrapper.step and type(env).reset is gym.Wrapper.reset
        if not (passes_on or type(env) in _ONLOOKERS):
            raise CoagentError(
                f"the wrapper {type(env).__name__} may change observations, actions or rewards, so the env's table "
                "P no longer describes it. Give the exact solver the env without that wrapper."
            )
        env = env.env
    for name in ("P", "initial_state_distrib"):
        if inspect.getattr_static(env, name, None) is None:  # a lazy table is not built yet
            raise CoagentError(
                f"the exact solver needs the env's {name}, which {type(env).__name__} does not have. Use a "
                "toy-text env, such as coagent_envs/Gridworld-v0 or FrozenLake-v1."
            )


def read_table(env: Any, states: Numbering, actions: Numbering) -> EnvTable:
    infos: dict[int, tuple[int, Any]] = {id(None): (0, None)}

    def read(probability: float, after: Any, reward: float, ends: bool, info: Any = None) -> tuple[Any, ...]:
        return probability, number[after], reward, ends, infos.setdefault(id(info), (len(infos), info))[0]

    try:
        state_keys = states.keys(env.P)
        action_keys = actions.keys(env.P[state_keys[0]])
        number = {key: index for index, key in enumerate(state_keys)}
        moves = (env.P[state][action] for state in state_keys for action in action_keys)
        entries = [(row, *read(*outcome)) for row, move in enumerate(moves) for outcome in move]
        row, probability, after, reward, ends, info = np.array(entries, np.float64).T
        start = np.asarray(env.initial_state_distrib, np.float64).reshape(states.size)
    except (LookupError, TypeError, ValueError, StopIteration) as error:
        raise CoagentError(
            f"the env's table does not fit its spaces ({type(error).__name__}: {error}). P[state][action] must list "
            "(probability, next state, reward, terminated), with or without the step's info as a fifth item, and "
            "initial_state_distrib one probability for each state."
        ) from None
    rows = states.size * actions.size
    row = row.astype(np.intp)
    totals = np.append(np.bincount(row, probability, rows), start.sum())
    if not (
        np.allclose(totals, 1, atol=1e-6) and min(probability.min(), start.min()) >= 0 and np.isfinite(reward).all()
    ):
        raise CoagentError(
            "the env's P and initial_state_distrib must hold probabilities that add up to 1, and finite rewards."
        )
    onward = (probability > 0) & (ends == 0)
    return EnvTable(
        states=state_keys,
        actions=action_keys,
        infos=[own for _, own in infos.values()],
        row=row[onward],
        after=after[onward].astype(np.intp),
        probability=probability[onward],
        info=info[onward].astype(np.intp),
        reward=np.bincount(row, probability * reward, rows),
        may_end=np.bincount(row, probability * ends, rows) > 0,
        start=start,
    )
