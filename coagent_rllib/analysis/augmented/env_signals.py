"""The flags, masks and latencies of every state, and each transition's duration, as the env gives them.

A signal that cannot be read is only noted here. It is an error if an episode can come to need it.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from coagent_rllib.analysis.augmented.env_table import EnvTable, Numbering
from coagent_rllib.errors import brief
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.signal import Signal
from coagent_rllib.parsing.spaces import pick


class Column(NamedTuple):
    values: np.ndarray  # [states or transitions, ...]; 0 where there is a problem
    problems: dict[int, str]


class _Unreadable(Exception):
    """Says why a signal cannot be read, in words that follow its name."""


class EnvSignals:
    """Holds each coagent's `flags` [states, units], `latencies` [states] and `masks` [states, units, outputs]."""

    def __init__(self, env: Any, wiring: Wiring, states: Numbering, table: EnvTable) -> None:
        self._env = env
        self._states = states
        self._table = table
        nodes = wiring.nodes
        self.flags = {name: self._switches(signal, nodes[name], ()) for name, signal in wiring.flags.items()}
        self.masks = {
            name: self._switches(signal, nodes[name], (sum(nodes[name].output.sizes),))
            for name, signal in wiring.masks.items()
            if isinstance(signal, Signal)
        }
        self.latencies = {name: self._latencies(signal) for name, signal in wiring.latencies.items()}

    def possible_latencies(self, node: Node) -> np.ndarray:
        if node.name in self.latencies:
            return np.unique(self.latencies[node.name].values)
        return np.flatnonzero(node.coagent.latency.probabilities)

    def _latencies(self, signal: Signal) -> Column:
        def latency(state: int) -> int:
            (steps,) = _numbers(self._of_state(signal, state), 1, 1)
            if steps < 0 or steps % 1:
                raise _Unreadable(f"must count atomic steps, but is {steps:g}.")
            return steps

        return _column(latency, (self._states.size,), int)

    def durations(self, signal: Signal | None) -> Column:
        """Reads a duration for each of the table's transitions."""
        table = self._table
        if signal is None:
            return Column(np.ones(len(table.after)), {})

        def duration(own: Any, after: int) -> float:
            given = self._of_state(signal, after, "a fifth item in P, the step's info, or ") if own is None else own
            numbers = _numbers(given, 1, 1)
            if numbers[0] < 0:
                raise _Unreadable(f"must be at least 0, but is {numbers[0]:g}.")
            return numbers[0]

        # Millions of transitions may share a few infos and next states.
        owns = [_follow(info, signal.path) if signal.source == "info" else None for info in table.infos]
        keys = np.where(np.array([own is None for own in owns], bool)[table.info], -1 - table.after, table.info)
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        found = _column(lambda i: duration(owns[table.info[first[i]]], table.after[first[i]]), (len(first),), float)
        faulty = np.flatnonzero(np.isin(which, list(found.problems))).tolist()
        return Column(found.values[which], {entry: found.problems[which[entry]] for entry in faulty})

    def _switches(self, signal: Signal, node: Node, shape: tuple[int, ...]) -> Column:
        def switches(state: int) -> np.ndarray:
            return _numbers(self._of_state(signal, state), int(np.prod(shape)), node.units).reshape(-1, *shape) != 0

        return _column(switches, (self._states.size, node.units, *shape), bool)

    def _of_state(self, signal: Signal, state: int, other_way: str = "") -> Any:
        value = None
        ways = []
        if signal.source != "key":
            ways.append(f"{other_way}a method info_of(state) that returns the state's info with that entry")
            value = _follow(self._ask("info_of", state), signal.path)
            if value is None and len(signal.path) == 1:
                ways.append(f"a method {signal.path[0]}(state) that returns it")
                value = self._ask(signal.path[0], state)
        if value is None and signal.source != "info":
            ways.append("a Dict observation with that key")
            value = _follow(pick(self._states.space, self._observations, state), signal.path)
        if value is None:
            raise _Unreadable(
                f"is missing. The exact solver needs {type(self._env).__name__} to have {', or '.join(ways)}."
            )
        return value

    def _ask(self, name: str, state: int) -> Any:
        method = getattr(self._env, name, None)
        try:
            return method(self._table.states[state]) if callable(method) else None
        except Exception as error:  # the env need not know a state that never occurs
            raise _Unreadable(f"cannot be read, as the env's {name}(state) raised {brief(error)}.") from None

    @cached_property
    def _observations(self) -> Any:
        return self._states.values(np.arange(self._states.size))


def _column(read: Callable[[int], Any], shape: tuple[int, ...], dtype: type) -> Column:
    column = Column(np.zeros(shape, dtype), {})
    for index in range(shape[0]):
        try:
            column.values[index] = read(index)
        except _Unreadable as problem:
            column.problems[index] = str(problem)
    return column


def _follow(value: Any, path: tuple[str, ...]) -> Any:
    """Follows a path of keys, and returns None if it leads nowhere."""
    for key in path:
        if isinstance(value, Mapping):
            value = value[key] if key in value else {str(own): part for own, part in value.items()}.get(key)
        elif isinstance(value, list | tuple | np.ndarray) and key.isdecimal() and int(key) < len(value):
            value = value[int(key)]
        else:
            return None
    return value


def _numbers(value: Any, width: int, units: int) -> np.ndarray:
    """Reads `width` numbers for all units, or that many for each."""
    numbers = _flat(value)
    if not np.isfinite(numbers).all():
        raise _Unreadable(f"must hold finite numbers or booleans, but is {brief(value)}.")
    if len(numbers) not in (width, units * width):
        each = f", or {width} for each of {units} units" if units > 1 else ""
        raise _Unreadable(f"must have {width} value(s){each}, but has {len(numbers)}: {brief(value)}.")
    return numbers


def _flat(value: Any) -> np.ndarray:
    """Flattens a value, with NaN for whatever is no number."""
    if isinstance(value, list | tuple):
        return np.concatenate([np.zeros(0), *map(_flat, value)])
    with suppress(TypeError, ValueError):
        return np.asarray(value).astype(np.float64, casting="same_kind").ravel()
    return np.array([np.nan])
