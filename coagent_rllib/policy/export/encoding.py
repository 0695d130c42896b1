"""The graph's two ends: raw observations to features, and outputs to the env's action."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from coagent_rllib.network.layout.features import Segment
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


def observe(graph: Graph, wiring: Wiring, connectors: Connectors, observation: Any) -> dict[str, str]:
    """Returns the features [batch, width] of `obs` and of each view."""
    space = wiring.observation_space
    own = connectors.observation_space
    features = {}
    filters = connectors.filters
    if filters.flatten:
        observation = graph.join([_flat(graph, reach(observation, path), leaf) for path, leaf in flat_order(own)], 1)
    observation = filtered(graph, observation, filters.of_env, space.dtype)
    read = {source for node in wiring.nodes.values() for source in node.coagent.inputs}
    for source, encoder in wiring.encoders.items():
        if source not in read:
            continue
        part: Any = observation
        part_space = space
        if (view := wiring.network.views.get(source)) and view.value is not None:
            encoder.write(row := np.zeros((1, encoder.width), np.float32), [view.value])
            features[source] = graph.op("Add", graph.op("MatMul", graph.cut("noise", 0, 1, 1), 0 * row), row)  # a batch
            continue
        if view:
            part_space = view.space_within(space)
            part = View(key=view.key).apply(space, observation, 1) if view.key else observation
            if view.indices and isinstance(part, tuple):
                part = tuple(part[index] for index in view.indices)
            elif view.indices:
                part = graph.take(graph.op("Flatten", part), view.indices, 1)
        pairs = zip(leaves(part_space), encoder.segments, strict=True)
        features[source] = graph.join([_leaf(graph, reach(part, at), leaf, kind) for (at, leaf), kind in pairs], 1)
    return features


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


def seen(graph: Graph, raw: str, output: Output) -> str:
    """Returns raw outputs as others see them, flattened to [batch, units × components]."""
    clipped = raw if output.sizes else graph.clip(raw, *_bounds(output))
    return graph.op("Flatten", graph.op("Round", clipped) if output.whole else clipped)


def read(graph: Graph, raw: str, output: Output, units: int) -> str:
    """Repeats `Output.encode`."""
    if mixed := output.mixed:
        kinds = (mixed.discrete, mixed.is_discrete), (mixed.real, ~mixed.is_discrete)
        return graph.join([read(graph, graph.take(raw, np.flatnonzero(own), 2), part, units) for part, own in kinds], 1)
    return encode(graph, seen(graph, raw, output), output.segment(units))


def act(graph: Graph, wiring: Wiring, held: Mapping[str, str]) -> None:
    """Declares the action, as `ActionPlan.build` puts it together."""
    flat = graph.join([seen(graph, held[name], output) for name, output in wiring.actions.outputs.items()], 1)
    start = 0
    for path, space in leaves(wiring.action_space):
        leaf = Output(space)
        part = graph.cut(flat, start, start := start + leaf.width, 1)
        if leaf.sizes:
            part = graph.op("Add", graph.cast(part, np.int64), graph.whole(leaf.low))
        else:  # a float64 bound may lie between two float32 values
            part = graph.clip(
                graph.cast(part, np.float64), *(graph.constant(x, np.float64) for x in (leaf.low, leaf.high))
            )
            part = graph.op("Round", part) if leaf.whole else part
        graph.output(port_name("action", path), part, np.dtype(space.dtype), leaf.shape)


def _bounds(output: Output) -> list[np.ndarray]:
    largest = np.finfo(np.float32).max
    return [np.clip(bound.astype(np.float64), -largest, largest) for bound in (output.low, output.high)]


def port_name(root: str, path: Sequence[Any]) -> str:
    """Joins the keys. A dot inside one is escaped, so that no two parts share a name."""
    return ".".join([root, *(str(key).replace("\\", "\\\\").replace(".", "\\.") for key in path)])
