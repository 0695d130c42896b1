"""Reads the env's flags, masks, latencies and durations onto the board, for a batch of envs.

A signal that cannot be read is an error only once it is needed: a mask or a latency when its coagent executes, a flag
when the coagent's turn comes. So the last step of an episode needs none.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.network.layout.features import encode_steps
from coagent_rllib.network.layout.wiring import FLAG, LATENCY, MASK, Wiring
from coagent_rllib.network.signal import ACTS, WOULD_ACT, Signal
from coagent_rllib.parsing import limits
from coagent_rllib.parsing.spaces import own_key
from coagent_rllib.simulators.infos import Infos, by_env

MISSING = "is missing"
UNFILTERED = "@observation"  # where a wrapper that filters the observation leaves the env's own, in the info
_ABSENT = object()
_INSPECTED = 48  # env steps on which every agent acts, before other booleans in their infos are pointed out


class Bundle:
    """Reads many signals into one array [N, all their values]. `shapes` has the width and the units of each."""

    def __init__(self, signals: Sequence[Signal], shapes: Sequence[tuple[int, int]]) -> None:
        self._signals, self._shapes = signals, shapes
        # A team's signals differ only in the agent, and are read in one sweep for as long as all are in order.
        self._sweeps = len(set(shapes)) == 1 and all(s.source == "info" and len(s.path) == 2 for s in signals)
        self._keys: list[tuple[Any, Any]] | None = None

    def read(self, observation: Any, info: Infos, size: int) -> tuple[np.ndarray, dict[int, dict[int, str]]]:
        """Also returns any problems, by signal and by env."""
        if self._sweeps and isinstance(info, list) and (swept := self._sweep(info)) is not None:
            return swept, {}
        found = [read(s, observation, info, size, *shape) for s, shape in zip(self._signals, self._shapes, strict=True)]
        values = found[0][0] if len(found) == 1 else np.concatenate([values for values, _ in found], axis=1)
        return values, {index: problems for index, (_, problems) in enumerate(found) if problems}

    def _sweep(self, infos: list[Any]) -> np.ndarray | None:
        try:
            keys = self._keys or self._own_keys(infos[0])
            numbers = np.array([info[outer][inner] for info in infos for outer, inner in keys])
        except (LookupError, TypeError, ValueError):
            return None
        self._keys = keys
        (width, units) = self._shapes[0]
        fits = numbers.dtype.kind in "biuf" and numbers.size == len(infos) * len(keys) * width * units
        return numbers.reshape(len(infos), -1) if fits and np.isfinite(numbers).all() else None

    def _own_keys(self, info: Any) -> list[tuple[Any, Any]]:
        outer = {str(key): key for key in info}
        inner = {text: {str(key): key for key in info[outer[text]]} for text in {s.path[0] for s in self._signals}}
        return [(outer[signal.path[0]], inner[signal.path[0]][signal.path[1]]) for signal in self._signals]


class SignalReader:
    def __init__(self, wiring: Wiring, board: np.ndarray, step: np.ndarray) -> None:
        self._wiring = wiring
        self._board = board
        self._step = step
        nodes = wiring.nodes
        self.idle = np.zeros(len(board), bool)  # envs whose step is a dummy, on an episode's last observation
        self.troubled: dict[str, dict[int, str]] = {}  # the problems, by place on the board and by env
        masks = {name: mask for name, mask in wiring.masks.items() if isinstance(mask, Signal)}
        self._bundles = []
        for kind, signals in ((FLAG, wiring.flags), (MASK, masks)):
            if places := [name + kind for name in signals]:
                shapes = [(nodes[name].output.features if kind == MASK else 1, nodes[name].units) for name in signals]
                self._bundles.append((places, wiring.columns(places), Bundle(list(signals.values()), shapes)))
        self._agents = {
            n: flag.path[0] for n, flag in wiring.flags.items() if flag.source == "info" and flag.path[1:] == (ACTS,)
        }
        self._acts = wiring.columns([name + FLAG for name in self._agents])  # the flags that a joint env sets
        self._units = [nodes[name].units for name in self._agents]
        self._steps_inspected = 0 if self._agents else _INSPECTED
        self._others = set[str]()
        self._latencies: dict[str, np.ndarray] = {}

    def observe(self, observation: Any, info: Infos) -> None:
        self.troubled = {}
        for places, columns, bundle in self._bundles:
            values, problems = bundle.read(observation, info, len(self._board))
            self._board[:, columns] = values != 0
            self.troubled |= {places[index]: by_row for index, by_row in problems.items()}
        for name, signal in self._wiring.latencies.items():
            self._read_latency(name, signal, observation, info)
        for place, by_row in self.troubled.items():
            if place.endswith(FLAG):
                self._board[list(by_row), self._wiring.places[place]] = 0
                self._excuse_absent(self._wiring.flags[place.removesuffix(FLAG)], by_row, info)
        if self._agents:
            flags = self._board.take(self._acts, 1)
            if self._steps_inspected < _INSPECTED:
                self._warn_of_unused_flags(flags, by_env(info, len(flags)))
            if not (anybody := flags.any(axis=1)).all():
                infos = by_env(info, len(flags))
                for row in np.flatnonzero(~anybody).tolist():  # at a time limit, a critic needs those that were due
                    due = {str(key) for key, own in infos[row].items() if isinstance(own, dict) and own.get(WOULD_ACT)}
                    self._board[row, self._acts] = np.repeat([a in due for a in self._agents.values()], self._units)

    def _read_latency(self, name: str, signal: Signal, observation: Any, info: Infos) -> None:
        found, problems = read(signal, observation, info, len(self._board), 1)
        steps = found[:, 0].astype(np.float64)
        for row in np.flatnonzero((steps < 0) | (steps > limits.LATENCY) | (steps % 1 != 0)).tolist():
            problems[row] = f"must count atomic steps, from 0 to {limits.LATENCY:,}, but is {steps[row]:g}"
        if problems:
            steps[list(problems)] = 0
            self.troubled[name + LATENCY] = problems
        self._latencies[name] = steps.astype(np.int64)
        self._board[:, self._wiring.places[name + LATENCY].start] = encode_steps(steps)

    def latency(self, name: str, executed: np.ndarray) -> np.ndarray:
        """Returns each env's latency, which must be there wherever the coagent starts."""
        for row, problem in self.troubled.get(name + LATENCY, {}).items():
            if executed[row].any() and not self.idle[row]:
                raise self._error(f"coagent {name!r}: its latency {self._wiring.latencies[name]}", row, problem)
        return self._latencies[name]

    def flagged(self, name: str) -> np.ndarray:
        for row, problem in self.troubled.get(name + FLAG, {}).items():
            if not self.idle[row]:
                raise self._error(f"coagent {name!r}: its flag {self._wiring.flags[name]}", row, problem)
        return self._board[:, self._wiring.places[name + FLAG]] != 0

    def require_mask(self, name: str, executed: np.ndarray) -> None:
        what = f"coagent {name!r}: its mask {self._wiring.masks[name]}"
        sizes = self._wiring.nodes[name].output.sizes
        executed = executed & ~self.idle[:, None]
        for row, problem in self.troubled.get(name + MASK, {}).items():
            if executed[row].any():
                raise self._error(what, row, problem)
        masks = self._board[:, self._wiring.places[name + MASK]].reshape(*executed.shape, -1)
        legal = np.add.reduceat(masks, np.cumsum((0, *sizes[:-1])), axis=-1).all(axis=-1)
        if (stuck := executed & ~legal).any():
            row, unit = np.argwhere(stuck)[0]
            raise self._error(what, row, f"allows nothing, though it executes: {masks[row, unit].astype(int).tolist()}")

    def _excuse_absent(self, flag: Signal, problems: dict[int, str], info: Infos) -> None:
        """Takes a flag for false where it is missing from the info of an agent that does not act at all."""
        infos = by_env(info, len(self._board)) if flag.source == "info" else []
        for row in [row for row, problem in problems.items() if infos and problem == MISSING]:
            if _reach(infos[row], (*flag.path[:-1], ACTS)) is False:
                del problems[row]

    def _warn_of_unused_flags(self, flags: np.ndarray, infos: list[Any]) -> None:
        """Warns if all agents keep acting while their infos hold other booleans, which may say who is busy."""
        if (flags.any(axis=1) != flags.all(axis=1)).any():  # all are false at an episode's end
            self._steps_inspected = _INSPECTED
            return
        for own in (_reach(infos[0], (agent,)) for agent in list(self._agents.values())[:_INSPECTED]):
            entries = own.items() if isinstance(own, Mapping) else ()
            self._others |= {str(key) for key, value in entries if isinstance(value, bool | np.bool_)} - {
                ACTS,
                WOULD_ACT,
            }
        self._steps_inspected += min(len(infos), _INSPECTED // 4)
        if self._steps_inspected >= _INSPECTED and self._others:
            warn(
                f"every agent always acts, though their infos hold {', '.join(map(repr, sorted(self._others)))}. "
                f"If one says who must act, name it, as in team(acts={min(self._others)!r})."
            )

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
        fix = " Let the env give it, or correct the path." if problem == MISSING else ""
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
    values = np.ones((size, units * width))
    problems = {}
    for row, value in enumerate(found):
        flat = _flat(value)
        if value is _ABSENT or value is None:
            problems[row] = MISSING
        elif flat is None or not np.isfinite(flat).all():
            problems[row] = f"must hold finite numbers or booleans, but is {brief(value)}"
        elif len(flat) not in (width, units * width):
            each = f", or {width} for each of {units} units" if units > 1 else ""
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
        if isinstance(value, dict | Mapping):
            value = value.get(own_key(value, key), _ABSENT)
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
