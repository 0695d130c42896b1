"""Reads plain values as people write them: `"4"`, `1e5` and `100_000` are all whole numbers."""

import math
from collections.abc import Collection, Mapping, Sequence
from enum import Enum
from numbers import Integral, Real
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError, brief, label_of, suggest
from coagent_rllib.parsing import limits


def _refuse(key: str, expected: str, value: object) -> CoagentError:
    hint = ""
    if type(value).__module__.startswith("ray.tune"):
        hint = " To search over it with Tune, give the network as a mapping."
    return CoagentError(f"{key} must be {expected}, but is {brief(value)}.{hint}", (key,))


def _range(low: float, high: float) -> str:
    if high < math.inf:
        return f" from {low:,} to {high:,}"
    return f" of at least {low:,}" if low > -math.inf else ""


def _real(value: object) -> float:
    """Reads a number, and gives NaN for anything else."""
    if isinstance(value, bool) or not isinstance(value, Real | str):
        return math.nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return math.nan


def number(value: object, key: str, low: float = -math.inf, high: float = math.inf) -> float:
    result = _real(value)
    if not (math.isfinite(result) and low <= result <= high):
        raise _refuse(key, f"a number{_range(low, high)}", value)
    return result


def whole(value: object, key: str, low: float = -math.inf, high: float = math.inf) -> int:
    result = _real(value)
    if not (result.is_integer() and low <= result <= high):
        raise _refuse(key, f"a whole number{_range(low, high)}", value)
    return int(value) if isinstance(value, Integral) else int(result)


def flag(value: object, key: str) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    word = value.lower() if isinstance(value, str) else None
    if word in ("true", "yes", "on", "false", "no", "off"):
        return word in ("true", "yes", "on")
    raise _refuse(key, "true or false", value)


def choice(value: object, key: str, choices: Collection[str]) -> str:
    word = value.lower() if isinstance(value, str) else None
    if word is None or word not in choices:
        raise CoagentError(f"{key} cannot be {brief(value)}. {suggest(value, choices)}", (key,))
    return word


def array(value: object, key: str) -> np.ndarray:
    """Reads a read-only float64 array without NaNs."""
    size = 1
    inner = value
    depth = 0
    while isinstance(inner, list | tuple) and inner:  # a small file can repeat one list many times, by aliases
        size = size * len(inner)
        inner = inner[0]
        depth = depth + 1
        limits.require_within(depth, limits.DIMENSIONS, f"dimensions in {key}", "Give it as a flat list.")
    size *= inner.size if isinstance(inner, np.ndarray) else 1
    limits.require_within(size, limits.TABLE, f"numbers in {key}", "Use fewer.")
    try:
        result = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        result = np.array(np.nan)
    if np.isnan(result).any():
        raise _refuse(key, "a number or a rectangular list of numbers", value)
    result.flags.writeable = False
    return result


def items(value: object, key: str) -> tuple[Any, ...]:
    """Reads a list. A single value stands for a list of one, and nothing for an empty list."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if value is None:
        return ()
    if isinstance(value, str | Real):
        return (value,)
    if not isinstance(value, Sequence):
        raise _refuse(key, "a list", value)
    limits.require_within(len(value), limits.ENTRIES, f"entries in {key}", "Use fewer.")
    return tuple(value)


def mapping(value: object, what: str, keys: Collection[str] | None = None) -> dict[Any, Any]:
    """Reads a mapping that holds only `keys`. Nothing stands for an empty one."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise CoagentError(f"{what} must be a mapping of keys to values, but is {brief(value)}.")
    for key in value:
        if keys is not None and key not in keys:
            raise CoagentError(f"{what} has no key {brief(key)}. {suggest(key, keys)}", (label_of(key),))
    return dict(value)


def key_text(value: object, key: str) -> str:
    """Reads one of an env's own keys, such as an agent's id, which may also be a NumPy int, a tuple or an Enum."""
    return str(value) if isinstance(value, np.integer | tuple | Enum) else text(value, key)


def text(value: object, key: str) -> str:
    """Reads a string. YAML reads the name `1` as a number, so whole numbers count."""
    if isinstance(value, int) and not isinstance(value, bool) and abs(value) < 10**18:
        return str(value)
    if not isinstance(value, str):
        raise _refuse(key, "a name (in a file, put it in quotes)", value)
    return str(value)
