"""What RLlib's FlattenObservations and MeanStdFilter do, in NumPy, with frozen statistics."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.parsing.spaces import leaves, reach


@dataclass(frozen=True, eq=False)
class Filter:
    shift: np.ndarray
    scale: np.ndarray
    limit: float

    def __call__(self, value: np.ndarray) -> np.ndarray:
        return np.clip((value - self.shift) / self.scale, -self.limit, self.limit).astype(value.dtype)


@dataclass(frozen=True, eq=False)
class Filters:
    """Filters either the env's observation or each coagent's inputs. By default it changes nothing."""

    flatten: bool = False
    of_env: tuple[Filter, ...] = ()
    of_coagents: Mapping[str, tuple[Filter, ...]] = field(default_factory=dict)

    @cached_property
    def change_observation(self) -> bool:
        return self.flatten or bool(self.of_env)

    def observation(self, space: Space, observation: Any) -> Any:
        """Turns one observation of the env's own `space` into what the network sees."""
        try:
            if self.flatten:
                value = np.concatenate([_flat(leaf, reach(observation, path)) for path, leaf in flat_order(space)])
            else:
                value = np.asarray(observation, space.dtype).reshape(space.shape or ())
        except (ValueError, LookupError, TypeError):
            raise CoagentError(f"the observation {brief(observation)} does not fit {brief(space)}.") from None
        for step in self.of_env:
            value = step(value)
        return value

    def inputs(self, name: str, inputs: np.ndarray) -> np.ndarray:
        """Filters a coagent's inputs [B, features]. Columns past a filter's own, an action mask, are left alone."""
        for step in self.of_coagents.get(name, ()):
            width = len(step.shift)
            inputs = np.concatenate([step(inputs[:, :width]), inputs[:, width:]], axis=1)
        return inputs


def flat_order(space: Space) -> list[tuple[tuple[Any, ...], Space]]:
    """Orders the leaves as RLlib does, which sorts a Dict's keys whatever order the space has."""
    return sorted(leaves(space), key=lambda leaf: leaf[0])


def is_one_hot(leaf: Space) -> bool:
    return isinstance(leaf, spaces.Discrete | spaces.MultiDiscrete)


def _flat(leaf: Space, value: Any) -> np.ndarray:
    if is_one_hot(leaf):
        if not leaf.contains(value):
            raise ValueError
        return np.asarray(spaces.flatten(leaf, value), np.float32)
    return np.asarray(value, np.float32).reshape(spaces.flatdim(leaf))
