"""Gymnasium spaces as plain data that JSON can hold."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.parsing import limits, values
from coagent_rllib.parsing.plain_data import from_plain, key_to_plain

_KEYS = {
    "discrete": ("size", "start", "dtype"),
    "multi_discrete": ("sizes", "start", "dtype"),
    "multi_binary": ("size",),
    "box": ("low", "high", "shape", "dtype"),
    "tuple": ("spaces",),
    "dict": ("spaces",),
    "other": (),
}
_INTEGERS = tuple(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))
_PARTS = 100_000  # of one nested space


def space_to_data(space: Space) -> Any:
    dtype = {} if space.dtype == np.int64 else {"dtype": str(space.dtype)}
    if isinstance(space, spaces.Discrete):
        full = {"kind": "discrete", "size": int(space.n), "start": int(space.start), **dtype}
        return full if space.start or dtype else int(space.n)
    if isinstance(space, spaces.MultiDiscrete):
        return {"kind": "multi_discrete", "sizes": space.nvec.tolist(), "start": space.start.tolist(), **dtype}
    if isinstance(space, spaces.MultiBinary):
        return {"kind": "multi_binary", "size": np.asarray(space.n).tolist()}
    if isinstance(space, spaces.Box):
        bounds = {"low": _bound_to_data(space.low), "high": _bound_to_data(space.high)}
        return {"kind": "box", **bounds, "shape": list(space.shape), "dtype": str(space.dtype)}
    if isinstance(space, spaces.Tuple):
        return {"kind": "tuple", "spaces": [space_to_data(part) for part in space.spaces]}
    if isinstance(space, spaces.Dict):
        return {"kind": "dict", "spaces": [[key_to_plain(key), space_to_data(part)] for key, part in space.items()]}
    return {"kind": "other"}


def _bound_to_data(bound: np.ndarray) -> Any:
    if bound.size and (bound == bound.flat[0]).all():
        bound = np.asarray(bound.flat[0])
    data = bound.astype(object)
    data[bound == np.inf], data[bound == -np.inf] = "inf", "-inf"  # JSON has no infinity
    return data.tolist()


def space_from_data(data: Any, key: str) -> Space:
    return _Reader(key).read(data, 0)


class _Reader:
    """Counts what it builds, since aliases let a small file describe a vast space."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.parts = 0
        self.values = 0

    def read(self, data: Any, depth: int) -> Space:
        self.parts += 1
        limits.require_within(self.parts, _PARTS, "parts of one space", "Make it smaller.")
        limits.require_within(depth, limits.NESTING, "levels in one space", "Nest it less deeply.")
        if isinstance(data, Space):
            return data
        if not isinstance(data, Mapping):
            return spaces.Discrete(values.whole(data, self.key, 1, limits.START))
        kind = values.choice(data.get("kind"), "kind", _KEYS)
        try:
            return self._build(kind, values.mapping(data, f"a {kind} space", ("kind", *_KEYS[kind])), depth + 1)
        except CoagentError:
            raise
        except (AssertionError, TypeError, ValueError, OverflowError) as error:
            raise CoagentError(f"{self.key} {brief(data)} is not a valid space: {error}", (self.key,)) from None

    def _build(self, kind: str, data: dict[str, Any], depth: int) -> Space:
        if kind == "discrete":
            size = values.whole(data.get("size"), "size", 1, limits.START)
            start = values.whole(data.get("start", 0), "start", -limits.START, limits.START)
            return spaces.Discrete(size, start=start, dtype=_integer_type(data, size, start, start + size - 1))
        if kind == "multi_discrete":
            sizes = np.atleast_1d(_wholes(data.get("sizes"), "sizes", 1))
            starts = np.broadcast_to(_wholes(data.get("start", 0), "start", -limits.START), self._shape(sizes.shape))
            dtype = _integer_type(data, sizes.max(), starts.min(), (starts + sizes - 1).max())
            return spaces.MultiDiscrete(sizes, dtype, start=starts)
        if kind == "multi_binary":
            shape = self._shape(data.get("size", 1), "size")
            return spaces.MultiBinary(shape if isinstance(data.get("size"), list | tuple) else math.prod(shape))
        if kind == "box":
            low = values.array(data.get("low", -np.inf), "low")
            high = values.array(data.get("high", np.inf), "high")
            shape = self._shape(data.get("shape", np.broadcast_shapes(low.shape, high.shape, (1,))))
            name = values.choice(
                data.get("dtype", "float32"), "dtype", ("bool", "float16", "float32", "float64", *_INTEGERS)
            )
            low, high = (np.broadcast_to(_bound(bound, np.dtype(name)), shape).copy() for bound in (low, high))
            return spaces.Box(low, high, shape, low.dtype.type)
        if kind == "other":
            return Space()
        parts = values.items(data.get("spaces"), "spaces")
        if kind == "tuple":
            return spaces.Tuple([self.read(part, depth) for part in parts])
        return spaces.Dict([(_key(label), self.read(part, depth)) for label, part in parts])

    def _shape(self, data: Any, key: str = "shape") -> tuple[int, ...]:
        sizes = values.items(data, key)
        limits.require_within(len(sizes), limits.DIMENSIONS, "dimensions of one space", "Use fewer.")
        shape = tuple(values.whole(size, key, 1) for size in sizes)
        self.values += math.prod(shape)
        limits.require_within(self.values, limits.ALL_FEATURES, "values in one space", "Make it smaller.")
        return shape


def _key(data: Any) -> Any:
    if isinstance(data, list):  # as version 2 of a policy wrote a tuple
        return tuple(map(_key, data))
    return from_plain(data)


def _wholes(data: Any, key: str, low: int) -> np.ndarray:
    numbers = values.array(data, key)
    for wrong in numbers[(numbers < low) | (numbers > limits.START) | (numbers != np.floor(numbers))][:1]:
        values.whole(float(wrong), key, low, limits.START)
    return numbers.astype(np.int64)


def _integer_type(data: Mapping[str, Any], *extremes: int) -> Any:
    dtype = np.dtype(values.choice(data.get("dtype", "int64"), "dtype", _INTEGERS))
    if not np.iinfo(dtype).min <= min(extremes) <= max(extremes) <= np.iinfo(dtype).max:
        raise ValueError(f"its values do not fit {dtype}.")
    return dtype.type


def _bound(bound: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Casts a bound. For an integer type, infinity stands for its last value."""
    if dtype.kind == "f":
        lowest, highest = float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    else:
        lowest, highest = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    finite = bound[np.isfinite(bound)]
    if ((finite < float(lowest)) | (finite > float(highest))).any() or (dtype.kind != "f" and (finite % 1).any()):
        raise ValueError(f"its bounds do not fit {dtype}.")
    if dtype.kind == "f":
        return bound.astype(dtype)
    top = bound >= float(highest)  # the largest 64-bit integers round up as floats, and would wrap around
    return np.where(top, np.array(highest, dtype), np.where(top, 0, np.maximum(bound, float(lowest))).astype(dtype))
