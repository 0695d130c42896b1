"""Gymnasium spaces as plain data, and batches of their values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network import limits, values

_KEYS = {
    "discrete": ("size", "start"),
    "multi_discrete": ("sizes", "start"),
    "multi_binary": ("size",),
    "box": ("low", "high", "shape", "dtype"),
    "tuple": ("spaces",),
    "dict": ("spaces",),
    "other": (),
}
_DTYPES = ("bool", "float16", "float32", "float64", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)))


def leaves(space: Space, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Space]]:
    """The spaces inside nested Dicts and Tuples, each with the keys that lead to it."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, part in space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces):
            yield from leaves(part, (*path, key))
    else:
        yield path, space


def assemble(space: Space, parts: Iterator[Any]) -> Any:
    """The inverse of `leaves`: nests one value for each leaf."""
    if isinstance(space, spaces.Dict):
        return {key: assemble(part, parts) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(assemble(part, parts) for part in space.spaces)
    return next(parts)


def reach(value: Any, path: Sequence[Any]) -> Any:
    for key in path:
        value = value[key]
    return value


def stack(space: Space, batch: Sequence[Any]) -> Any:
    """Copies single values into one batch, laid out as a Gymnasium vector env does it."""
    columns = (([reach(value, path) for value in batch], leaf) for path, leaf in leaves(space))
    return assemble(space, (column if leaf.shape is None else np.array(column) for column, leaf in columns))


def pick(space: Space, batch: Any, row: int) -> Any:
    """One value of a batch. Discrete values become ints, which every env accepts."""
    parts = ((reach(batch, path)[row], leaf) for path, leaf in leaves(space))
    return assemble(space, (int(part) if isinstance(leaf, spaces.Discrete) else part for part, leaf in parts))


def categories(space: Space) -> tuple[np.ndarray, np.ndarray] | None:
    """The size and the first value of each component of a categorical space, else None."""
    if isinstance(space, spaces.Discrete):
        return np.array([space.n], np.int64), np.array([space.start], np.int64)
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.astype(np.int64).ravel(), space.start.astype(np.int64).ravel()
    if isinstance(space, spaces.MultiBinary):
        return np.full(math.prod(space.shape), 2), np.zeros(math.prod(space.shape), np.int64)
    return None


def _bound(bound: np.ndarray) -> Any:
    """JSON has no infinity, so it is written as text."""
    data = np.where(np.isinf(bound), bound.astype(str).astype(object), bound.astype(object))
    return data.flat[0] if bound.size and (bound == bound.flat[0]).all() else data.tolist()


def space_to_data(space: Space) -> Any:
    if isinstance(space, spaces.Discrete):
        return {"kind": "discrete", "size": int(space.n), "start": int(space.start)} if space.start else int(space.n)
    if isinstance(space, spaces.MultiDiscrete):
        return {"kind": "multi_discrete", "sizes": space.nvec.tolist(), "start": space.start.tolist()}
    if isinstance(space, spaces.MultiBinary):
        return {"kind": "multi_binary", "size": list(space.shape)}
    if isinstance(space, spaces.Box):
        bounds = {"low": _bound(space.low), "high": _bound(space.high)}
        return {"kind": "box", **bounds, "shape": list(space.shape), "dtype": str(space.dtype)}
    if isinstance(space, spaces.Tuple):
        return {"kind": "tuple", "spaces": [space_to_data(part) for part in space.spaces]}
    if isinstance(space, spaces.Dict):
        return {"kind": "dict", "spaces": [[key, space_to_data(part)] for key, part in space.spaces.items()]}
    return {"kind": "other"}


def space_from_data(data: Any, key: str) -> Space:
    if isinstance(data, Space):
        return data
    if not isinstance(data, Mapping):
        return spaces.Discrete(values.whole(data, key, 1, limits.FEATURES))
    kind = values.choice(data.get("kind"), "kind", _KEYS)
    try:
        return _build(kind, values.mapping(data, f"a {kind} space", ("kind", *_KEYS[kind])), key)
    except CoagentError:
        raise
    except (AssertionError, TypeError, ValueError, OverflowError) as error:
        raise CoagentError(f"{key} {brief(data)} is not a valid space: {error}", (key,)) from None


def _shape(data: Any, key: str) -> tuple[int, ...]:
    shape = tuple(values.whole(size, key, 1) for size in values.items(data, key))
    limits.require_within(math.prod(shape), limits.FEATURES, "values in one space", "Make it smaller.")
    return shape


def _build(kind: str, data: dict[str, Any], key: str) -> Space:
    if kind == "discrete":
        size = values.whole(data.get("size"), "size", 1, limits.FEATURES)
        return spaces.Discrete(size, start=values.whole(data.get("start", 0), "start"))
    if kind == "multi_discrete":
        sizes = np.atleast_1d(values.array(data.get("sizes"), "sizes"))
        for size in sizes.flat:
            values.whole(size, "sizes", 1, limits.FEATURES)
        start = np.broadcast_to(values.array(data.get("start", 0), "start"), sizes.shape)
        return spaces.MultiDiscrete(sizes.astype(np.int64), start=start.astype(np.int64))
    if kind == "multi_binary":
        shape = _shape(data.get("size", 1), "size")
        return spaces.MultiBinary(shape[0] if len(shape) == 1 else shape)
    if kind == "box":
        low, high = values.array(data.get("low", -np.inf), "low"), values.array(data.get("high", np.inf), "high")
        shape = _shape(data.get("shape", np.broadcast_shapes(low.shape, high.shape, (1,))), "shape")
        dtype: Any = np.dtype(values.choice(data.get("dtype", "float32"), "dtype", _DTYPES))
        low, high = (np.broadcast_to(bound, shape) for bound in (low, high))
        if dtype.kind == "i":  # the largest int64 rounds up as a float, and would wrap around
            high = np.minimum(high, 2.0**62)
        return spaces.Box(low.astype(dtype), high.astype(dtype), shape, dtype)
    if kind == "tuple":
        return spaces.Tuple([space_from_data(part, key) for part in data.get("spaces", ())])
    if kind == "dict":
        return spaces.Dict([(label, space_from_data(part, key)) for label, part in data.get("spaces", ())])
    return Space()
