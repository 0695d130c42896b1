"""Reads the env's flags, masks and durations onto the board, for a batch of envs.

A signal that cannot be read is an error only once it is needed: a mask when its coagent executes, a flag when the
coagent's turn comes. So the last step of an episode needs neither.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from coagent_rllib.engine.infos import Infos, by_env
from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.signal import Signal
from coagent_rllib.network.wiring import FLAG, MASK, Wiring

MISSING = "is missing"
UNFILTERED = "@observation"  # where a wrapper that filters the observation leaves the env's own, in the info
_ABSENT = object()


class SignalReader:
    def __init__(self, wiring: Wiring, board: np.ndarray, step: np.ndarray) -> None:
        self._wiring, self._board, self._step = wiring, board, step
        self.idle = np.zeros(len(board), bool)  # envs whose step is a dummy, on an episode's last observation
        self._problems: dict[str, dict[int, str]] = {}  # by place on the board

    def observe(self, observation: Any, info: Infos) -> None:
        wiring, size = self._wiring, len(self._board)
        for name, signal in wiring.flags.items():
            flags, self._problems[name + FLAG] = read(signal, observation, info, size, 1, wiring.nodes[name].units)
            out = self._board[:, wiring.places[name + FLAG]]
            out[:] = flags != 0
            for row in self._problems[name + FLAG]:
                out[row] = 0
        for name, signal in wiring.masks.items():
            node = wiring.nodes[name]
            masks, self._problems[name + MASK] = read(signal, observation, info, size, node.output.features, node.units)
            self._board[:, wiring.places[name + MASK]] = masks != 0

    def flagged(self, name: str) -> np.ndarray:
        for row, problem in self._problems[name + FLAG].items():
            if not self.idle[row]:
                raise self._error(f"coagent {name!r}: its flag {self._wiring.flags[name]}", row, problem)
        return self._board[:, self._wiring.places[name + FLAG]] != 0

    def require_mask(self, name: str, executed: np.ndarray) -> None:
        what, sizes = f"coagent {name!r}: its mask {self._wiring.masks[name]}", self._wiring.nodes[name].output.sizes
        executed = executed & ~self.idle[:, None]
        for row, problem in self._problems[name + MASK].items():
            if executed[row].any():
                raise self._error(what, row, problem)
        masks = self._board[:, self._wiring.places[name + MASK]].reshape(*executed.shape, -1)
        legal = np.add.reduceat(masks, np.cumsum((0, *sizes[:-1])), axis=-1).all(axis=-1)
        if (stuck := executed & ~legal).any():
            row, unit = np.argwhere(stuck)[0]
            raise self._error(what, row, f"allows nothing, though it executes: {masks[row, unit].astype(int).tolist()}")

    def durations(self, observation: Any, info: Infos, terminated: np.ndarray) -> np.ndarray:
        """Returns how long the env step just taken lasted. After a termination nothing depends on it."""
        signal = self._wiring.network.duration
        assert signal is not None
        found, problems = read(signal, observation, info, len(self._board), 1)
        durations = found[:, 0].astype(np.float64)
        problems |= {
            row: f"must be at least 0, but is {durations[row]:g}" for row in np.flatnonzero(durations < 0).tolist()
        }
        for row, problem in problems.items():
            if not self.idle[row] and not (terminated[row] and problem == MISSING):
                raise self._error(f"the network's duration {signal}", row, problem)
        return np.where(self.idle, 1, durations)

    def _error(self, what: str, row: int, problem: str) -> CoagentError:
        step = self._step[row] // self._wiring.network.substeps
        fix = " Let the env give it, or correct the path." * (problem == MISSING)
        return CoagentError(f"{what} {problem}, on env step {step} of an episode.{fix}")


def read(
    signal: Signal, observation: Any, info: Infos, size: int, width: int, units: int = 1
) -> tuple[np.ndarray, dict[int, str]]:
    """Reads `width` numbers for all units, or that many for each. Returns them, and each env's problem if any."""
    found = _found(signal, observation, info, size)
    try:
        numbers = np.asarray(found).reshape(size, -1)
        if numbers.dtype.kind in "biuf" and numbers.shape[1] in (width, units * width) and np.isfinite(numbers).all():
            return numbers if numbers.shape[1] == units * width else np.tile(numbers, units), {}
    except ValueError:  # ragged
        pass
    values, problems = np.ones((size, units * width)), {}
    for row, value in enumerate(found):
        flat = _flat(value)
        if value is _ABSENT or value is None:
            problems[row] = MISSING
        elif flat is None or not np.isfinite(flat).all():
            problems[row] = f"must hold finite numbers or booleans, but is {brief(value)}"
        elif len(flat) not in (width, units * width):
            each = f", or {width} for each of {units} units" * (units > 1)
            problems[row] = f"must have {width} value(s){each}, but has {len(flat)}: {brief(value)}"
        else:
            values[row] = np.resize(flat, units * width)
    return values, problems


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
