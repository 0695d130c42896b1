"""The parts of Gymnasium spaces, and batches of their values."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.parsing.space_data import space_from_data, space_to_data

__all__ = [
    "alike",
    "assemble",
    "blank",
    "categories",
    "copy_rows",
    "leaves",
    "own_key",
    "pick",
    "reach",
    "space_from_data",
    "space_to_data",
    "stack",
]


def leaves(space: Space, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Space]]:
    """Yields the spaces inside nested Dicts and Tuples, each with the keys that lead to it."""
    if space.shape is None and isinstance(space, spaces.Dict | spaces.Tuple):  # the first test is much faster
        for key, part in space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces):
            yield from leaves(part, (*path, key))
    else:
        yield path, space


def assemble(space: Space, parts: Iterator[Any]) -> Any:
    """Nests one value for each leaf, which undoes `leaves`."""
    if space.shape is not None:
        return next(parts)
    if isinstance(space, spaces.Dict):
        return {key: assemble(part, parts) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(assemble(part, parts) for part in space.spaces)
    return next(parts)


def reach(value: Any, path: Sequence[Any]) -> Any:
    for key in path:
        value = value[key]
    return value


def own_key(keys: Any, text: str) -> Any:
    """Finds the key of a mapping that is written as `text`, or None. An env's own keys need not be strings."""
    if text in keys:
        return text
    if text.removeprefix("-").isdecimal() and str(number := int(text)) == text and number in keys:
        return number
    return next((key for key in keys if str(key) == text), None)


def stack(space: Space, batch: Sequence[Any]) -> Any:
    """Copies single values into one batch, laid out as a Gymnasium vector env does it."""
    if space.shape is not None:
        return np.array(batch)
    columns = (([reach(value, path) for value in batch], leaf) for path, leaf in leaves(space))
    return assemble(space, (column if leaf.shape is None else np.array(column) for column, leaf in columns))


def pick(space: Space, batch: Any, row: int) -> Any:
    """Picks one value of a batch. Discrete values become ints, which every env accepts."""
    if space.shape is not None:
        return _single(space, batch[row])
    return assemble(space, (_single(leaf, reach(batch, path)[row]) for path, leaf in leaves(space)))


def copy_rows(space: Space, batch: Any, rows: np.ndarray) -> Any:
    """Copies those rows of a batch, so that they share nothing with it. Arrays get their space's type and shape."""

    def copied(leaf: Space, part: Any) -> Any:
        if leaf.shape is None:
            return [copy.deepcopy(part[row]) for row in rows]
        return np.asarray(part)[rows].astype(leaf.dtype, copy=False).reshape(len(rows), *leaf.shape)

    return assemble(space, (copied(leaf, reach(batch, path)) for path, leaf in leaves(space)))


def _single(leaf: Space, value: Any) -> Any:
    if isinstance(leaf, spaces.Discrete):
        return int(value)
    return np.asarray(value) if leaf.shape == () else value  # indexing gives a scalar, which is no value of a Box


def categories(space: Space) -> tuple[np.ndarray, np.ndarray] | None:
    """Returns the size and the first value of each component of a categorical space, else None."""
    if isinstance(space, spaces.Discrete):
        return np.array([space.n], np.int64), np.array([space.start], np.int64)
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.astype(np.int64).ravel(), space.start.astype(np.int64).ravel()
    if isinstance(space, spaces.MultiBinary):
        return np.full(math.prod(space.shape), 2), np.zeros(math.prod(space.shape), np.int64)
    return None


def alike(found: Space, expected: Space) -> bool:
    """Says whether a policy for one space can serve the other. A Box's bounds may differ."""

    def form(space: Space) -> list[object]:
        return [(path, leaf.shape, np.ravel(categories(leaf) or ()).tolist()) for path, leaf in leaves(space)]

    return form(found) == form(expected)


def blank(space: Space) -> Any:
    """Returns a member of the space, and always the same one. It stands in for an absent agent's."""
    return assemble(space, (_blank_leaf(leaf) for _, leaf in leaves(space)))


def _blank_leaf(space: Space) -> Any:
    if isinstance(space, spaces.Box):
        return np.asarray(np.clip(0, space.low, space.high), space.dtype)
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return space.start
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape, space.dtype)
    space = copy.deepcopy(space)  # the env's own random stream stays as it is
    space.seed(0)
    return space.sample()
