"""The flags, masks and latencies in the graph: parts of the observation as the env gives it, or inputs of their own."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.signal import ACTION_MASK, Signal
from coagent_rllib.parsing.spaces import leaves, reach
from coagent_rllib.policy.connectors import Connectors
from coagent_rllib.policy.export.encoding import port_name
from coagent_rllib.policy.export.graph import Graph


class _Reader(NamedTuple):
    node: Node
    kind: str  # flag or mask

    @property
    def width(self) -> int:
        return self.node.output.features if self.kind == "mask" else 1

    @property
    def sizes(self) -> set[int]:
        """One for all units, or one for each."""
        return {self.width, self.node.units * self.width}


def read_signals(graph: Graph, wiring: Wiring, connectors: Connectors, ports: Any) -> dict[tuple[str, str], str]:
    """Booleans [batch, units or 1, width], by coagent and `flag` or `mask`. `ports` are the observation's inputs."""
    readers: dict[Signal, list[_Reader]] = defaultdict(list)
    for kind, signals in (("flag", wiring.flags), ("mask", wiring.masks)):
        for name, signal in signals.items():
            assert isinstance(signal, Signal)  # a function has been refused
            readers[signal].append(_Reader(wiring.nodes[name], kind))
    hidden = _hidden(connectors)
    found = {}
    for signal, own in readers.items():
        observed = None if hidden else _observed(graph, connectors.observation_space, ports, signal.path)
        if signal == ACTION_MASK:
            value = _action_mask(graph, own[0].width, observed)
            size = own[0].width
        elif signal.source == "info" or hidden:
            value, size = _declare(graph, signal, own)
        elif observed is None:
            raise CoagentError(
                f"coagent {own[0].node.name!r}: its {own[0].kind} {signal} is no numeric part of the observation "
                f"space, {brief(connectors.observation_space)}. Add it to the space, or correct the path."
            )
        else:
            value, size = observed
        for reader in own:
            if size not in reader.sizes:
                raise CoagentError(
                    f"coagent {reader.node.name!r}: its {reader.kind} {signal} must have {reader.width} value(s), "
                    f"but has {size}. Correct the path."
                )
            found[reader.node.name, reader.kind] = graph.reshape(value, size // reader.width, reader.width)
    return found


def read_latency(graph: Graph, node: Node, connectors: Connectors, ports: Any) -> str:
    """Returns the latency [batch, 1, 1] that the env gives."""
    signal = node.coagent.latency.signal
    assert signal is not None
    if signal.source == "info" or _hidden(connectors):
        name = _port_of(signal)
        value = name if name in graph.inputs else graph.input(name, np.int64, [])
    else:
        value, size = _observed(graph, connectors.observation_space, ports, signal.path, np.float32) or ("", 0)
        if size != 1:
            raise CoagentError(
                f"coagent {node.name!r}: its latency {signal} is no single number of the observation space, "
                f"{brief(connectors.observation_space)}. Add it to the space, or correct the path."
            )
    return graph.reshape(graph.cast(value, np.float32), 1, 1)


def _hidden(connectors: Connectors) -> bool:
    """Says whether the graph's observation is no longer the env's, as behind connectors that are code."""
    return connectors.need_code and bool(connectors.env_to_module) and not connectors.by_turns


def _port_of(signal: Signal) -> str:
    return port_name("info" if signal.source == "info" else "env_observation", signal.path)


def _declare(graph: Graph, signal: Signal, readers: list[_Reader]) -> tuple[str, int]:
    """Declares a signal's input. It has an axis of units, unless those who read it differ in their units."""
    first = readers[0]
    size = max(first.sizes.intersection(*(reader.sizes for reader in readers)), default=first.width)
    by_unit = first.node.coagent.units is not None and size == first.node.units * first.width
    shape = [first.node.units] * by_unit + ([first.width] if first.kind == "mask" else [])
    return graph.cast(graph.input(_port_of(signal), np.int8 if first.kind == "mask" else bool, shape), bool), size


def _action_mask(graph: Graph, width: int, observed: tuple[str, int] | None) -> str:
    """Takes the info's mask first, as the engine does. Zeros alone are no mask, and so stand for its absence."""
    given = graph.cast(graph.input("action_mask", np.int8, [width]), bool)
    if observed is None or observed[1] != width:
        return given
    present = graph.cast(graph.op("ReduceMax", graph.cast(given, np.float32), graph.whole([1])), bool)
    return graph.op("Or", given, graph.op("And", graph.op("Not", present), observed[0]))


def _observed(
    graph: Graph, space: Space, ports: Any, path: tuple[str, ...], dtype: type = bool
) -> tuple[str, int] | None:
    """Returns values [batch, size] and that size, if the path leads to numbers."""
    for key in path:
        if isinstance(space, spaces.Dict | spaces.Tuple):
            keys = space.spaces if isinstance(space, spaces.Dict) else range(len(space))
            own: Any = next((own for own in keys if str(own) == key), None)
            if own is None:
                return None
            space, ports = space[own], ports[own]
        elif ports is not None and space.shape and key.isdecimal() and int(key) < space.shape[0]:
            space = spaces.Box(0, 1, space.shape[1:])
            ports = graph.take(ports, int(key), 1)
        else:
            return None
    parts = [(reach(ports, at), math.prod(leaf.shape or ())) for at, leaf in leaves(space)]
    if isinstance(space, spaces.Dict) or not parts or any(port is None for port, _ in parts):
        return None
    flat = [graph.op("Flatten", graph.cast(port, dtype)) for port, _ in parts]
    return graph.join(flat, 1), sum(size for _, size in parts)
