"""The graph's two ends: raw observations to features, and outputs to the env's action."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from coagent_rllib.network.layout.features import Encoder, Segment
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.views import View
from coagent_rllib.parsing.spaces import assemble, categories, leaves, reach
from coagent_rllib.policy.connectors import Connectors
from coagent_rllib.policy.export.graph import Graph
from coagent_rllib.policy.filters import Filter, flat_order, is_one_hot


def declare_observation(graph: Graph, wiring: Wiring, connectors: Connectors) -> Any:
    """Declares an input for each numeric part and None for any other, nested as the space is."""
    own = connectors.observation_space if connectors.filters.change_observation else wiring.observation_space
    ports = (
        graph.input(port_name("observation", path), np.dtype(leaf.dtype), leaf.shape or ())
        if isinstance(leaf, spaces.Box) or categories(leaf) is not None
        else None
        for path, leaf in leaves(own)
    )
    return assemble(own, ports)


def observe(graph: Graph, wiring: Wiring, connectors: Connectors, observation: Any) -> dict[str, Any]:
    """Returns `obs` and each view that is read, as values of their spaces, nested as those are."""
    space = wiring.observation_space
    filters = connectors.filters
    if filters.flatten:
        parts = flat_order(connectors.observation_space)
        observation = graph.join([_flat(graph, reach(observation, path), leaf) for path, leaf in parts], 1)
    observation = filtered(graph, observation, filters.of_env, space.dtype)
    read = {source for node in wiring.nodes.values() for source in node.coagent.inputs}
    found = {"obs": observation}
    for source, view in wiring.network.views.items():
        if source not in read:
            continue
        part = View(key=view.key).apply(space, observation, 1) if view.key else observation
        if view.value is not None:
            zeros = graph.cast(graph.op("Mul", graph.cut("noise", 0, 1, 1), 0), np.int64)  # one for each env
            part = graph.op("Add", zeros, graph.whole(view.value))
        elif view.indices and isinstance(part, tuple):
            part = tuple(part[index] for index in view.indices)
        elif view.indices:
            part = graph.take(graph.op("Flatten", part), view.indices, 1)
        found[source] = part
    return found


def features(graph: Graph, encoder: Encoder, value: Any) -> str:
    """Repeats `Encoder.write`."""
    pairs = zip(leaves(encoder.space), encoder.segments, strict=True)
    return graph.join([_leaf(graph, reach(value, path), leaf, segment) for (path, leaf), segment in pairs], 1)


def filtered(graph: Graph, value: str, filters: Sequence[Filter], dtype: Any) -> str:
    """Applies the filters in float64, as RLlib does: a large mean would swallow a small spread."""
    for step in filters:
        shift, scale, *limits = (
            graph.constant(x, np.float64) for x in (step.shift, step.scale, -step.limit, step.limit)
        )
        scaled = graph.op("Div", graph.op("Sub", graph.cast(value, np.float64), shift), scale)
        value = graph.cast(graph.clip(scaled, *limits), dtype)
    return value


def _flat(graph: Graph, value: str, space: spaces.Space) -> str:
    """Returns one part of what FlattenObservations gives."""
    flat = graph.op("Flatten", graph.cast(value, np.float32))
    found = categories(space)
    return _one_hot(graph, flat, Segment(tuple(found[0].tolist()))) if found and is_one_hot(space) else flat


def _leaf(graph: Graph, value: str, space: spaces.Space, segment: Segment) -> str:
    if (found := categories(space)) is not None:
        counted = graph.op("Sub", graph.op("Flatten", graph.cast(value, np.int64)), graph.whole(found[1]))
        return encode(graph, graph.cast(counted, np.float32), segment)
    flat = graph.op("Flatten", graph.cast(value, np.float32))
    return graph.op("Div", flat, 255) if segment.pixels else flat


def encode(graph: Graph, flat: str, segment: Segment) -> str:
    """Repeats `Segment.write`, from [batch, components] to [batch, width]."""
    if not segment.sizes:
        return flat
    if segment.binary:
        return graph.op("Sub", graph.op("Mul", flat, 2), 1)
    return _one_hot(graph, flat, segment)


def _one_hot(graph: Graph, flat: str, segment: Segment) -> str:
    component = np.repeat(np.arange(len(segment.sizes)), segment.sizes)
    category = np.arange(len(component)) - segment.offsets[component]
    return graph.cast(graph.op("Equal", graph.take(flat, component, 1), category), np.float32)


def seen(graph: Graph, raw: str, output: Output, dtype: type = np.float32) -> str:
    """Repeats `Output.seen`, in that type."""
    raw = graph.cast(raw, dtype)
    if output.sizes:
        return raw
    largest = np.finfo(np.float32).max
    bounds = (np.clip(bound.astype(np.float64), -largest, largest) for bound in (output.low, output.high))
    clipped = graph.clip(raw, *(graph.constant(bound, dtype) for bound in bounds))
    return graph.op("Round", clipped) if output.whole else clipped


def read(graph: Graph, raw: str, output: Output, units: int) -> str:
    """Repeats `Output.encode`."""
    if mixed := output.mixed:
        kinds = (mixed.discrete, mixed.is_discrete), (mixed.real, ~mixed.is_discrete)
        return graph.join([read(graph, graph.take(raw, np.flatnonzero(own), 2), part, units) for part, own in kinds], 1)
    return encode(graph, graph.op("Flatten", seen(graph, raw, output)), output.segment(units))


def act(graph: Graph, wiring: Wiring, held: Mapping[str, str]) -> None:
    """Declares the action, as `ActionPlan.build` puts it together."""
    outputs = wiring.actions.outputs.items()
    flat = graph.join([graph.op("Flatten", seen(graph, held[name], own, np.float64)) for name, own in outputs], 1)
    declare_value(graph, ["action"], graph.op("Unsqueeze", flat, graph.whole([1])), wiring.action_space, [])


def declare_value(graph: Graph, name: Sequence[str], raw: str, space: spaces.Space, units: Sequence[int]) -> None:
    """Declares raw components [batch, units or 1, components] as outputs, one for each leaf of their space."""
    start = 0
    for path, part in leaves(space):
        leaf = Output(part)
        own = graph.cut(raw, start, start := start + leaf.width, 2)
        if leaf.sizes:
            own = graph.op("Add", graph.cast(own, np.int64), graph.whole(leaf.low))
        else:  # a float64 bound may lie between two float32 values
            own = seen(graph, own, leaf, np.float64)
        graph.output(port_name(name[0], [*name[1:], *path]), own, np.dtype(part.dtype), [*units, *leaf.shape])


def units_axis(node: Node) -> list[int]:
    """Returns the axis of units, which only a population has."""
    return [] if node.coagent.units is None else [node.units]


def port_name(root: str, path: Sequence[Any]) -> str:
    """Joins the keys. A dot inside one is escaped, so that no two parts share a name."""
    return ".".join([root, *(str(key).replace("\\", "\\\\").replace(".", "\\.") for key in path)])
