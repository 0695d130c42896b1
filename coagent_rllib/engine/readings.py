"""Reads a signal from a batch of observations or infos, in whatever form each env gave it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from coagent_rllib.engine.infos import Infos, by_env
from coagent_rllib.errors import brief
from coagent_rllib.network.signal import Signal

MISSING = "is missing"
UNFILTERED = "@observation"  # where a wrapper that filters the observation leaves the env's own, in the info
_ABSENT = object()


class Reading(NamedTuple):
    values: np.ndarray  # [N, units * width]; 1 where there is a problem
    problems: dict[int, str]  # by env. They count only if the signal is then needed.


def read(signal: Signal, observation: Any, info: Infos, size: int, width: int, units: int = 1) -> Reading:
    """Reads a signal, for which each env gives `width` numbers for all units, or that many for each."""
    found = _found(signal, observation, info, size)
    try:
        numbers = np.asarray(found).reshape(size, -1)
        if numbers.dtype.kind in "biuf" and numbers.shape[1] in (width, units * width) and np.isfinite(numbers).all():
            return Reading(numbers if numbers.shape[1] == units * width else np.tile(numbers, units), {})
    except ValueError:  # ragged
        pass
    reading = Reading(np.ones((size, units * width)), {})
    for row, value in enumerate(found):
        flat = _flat(value)
        if value is _ABSENT or value is None:
            reading.problems[row] = MISSING
        elif flat is None or not np.isfinite(flat).all():
            reading.problems[row] = f"must hold finite numbers or booleans, but is {brief(value)}"
        elif len(flat) not in (width, units * width):
            each = f", or {width} for each of {units} units" * (units > 1)
            reading.problems[row] = f"must have {width} value(s){each}, but has {len(flat)}: {brief(value)}"
        else:
            reading.values[row] = np.resize(flat, units * width)
    return reading


def _found(signal: Signal, observation: Any, info: Infos, size: int) -> Any:
    """Returns an array or a list, with one item for each env."""
    if signal.source != "info" and isinstance(info, list) and UNFILTERED in info[0]:
        observation = [own[UNFILTERED] for own in info]
    if signal.source == "key":
        return _in_batch(observation, signal.path, size)
    found = _in_batch(info, signal.path, size)
    if signal.source == "either" and isinstance(found, list) and any(value is _ABSENT for value in found):
        others = _in_batch(observation, signal.path, size)
        return [other if value is _ABSENT else value for value, other in zip(found, others, strict=True)]
    return found


def _in_batch(batch: Any, path: tuple[str, ...], size: int) -> Any:
    if isinstance(batch, list):
        return [_reach(own, path) for own in batch]
    if not isinstance(batch, Mapping):
        return [_ABSENT] * size
    inner: Any = batch
    for key in path:
        if not (isinstance(inner, Mapping) and key in inner and np.all(inner.get(f"_{key}", True))):
            break
        inner = inner[key]
    else:
        if isinstance(inner, np.ndarray) and inner.dtype != object and inner.shape[:1] == (size,):
            return inner
    return [_reach(own, path) for own in by_env(batch, size)]


def _reach(value: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        if isinstance(value, dict | Mapping):  # an env's own keys need not be strings
            value = value[key] if key in value else next((v for k, v in value.items() if str(k) == key), _ABSENT)
        elif key.isdecimal() and isinstance(value, list | tuple | np.ndarray) and int(key) < len(value):
            value = value[int(key)]
        else:
            return _ABSENT
    return value


def _flat(value: Any) -> np.ndarray | None:
    """Flattens a value. Gymnasium gives a MultiDiscrete's mask as one array for each component."""
    if isinstance(value, list | tuple) and any(isinstance(part, list | tuple | np.ndarray) for part in value):
        parts: Any = [_flat(part) for part in value]
        return None if any(part is None for part in parts) else np.concatenate(parts)
    numbers = np.asarray(value)
    return numbers.astype(np.float64).ravel() if numbers.dtype.kind in "biuf" else None
