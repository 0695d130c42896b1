"""Chunks, ages, expiry and corrections in the graph. It repeats `engine.playback`."""

import numpy as np

from coagent_rllib.network.layout.node import Node
from coagent_rllib.policy.export.encoding import seen, units_axis
from coagent_rllib.policy.export.graph import Graph


class Playing:
    """Holds `given` [batch, units, components] and its `age` [batch, units, 1]. At first it is `initial` throughout."""

    def __init__(self, graph: Graph, node: Node, initial: str, first: str) -> None:
        self._graph = graph
        self._node = node
        forms = node.forms
        units = units_axis(node)
        self._in_given = forms.by_step.ravel().argsort()
        self._initial = graph.op("Expand", initial, graph.whole([1, node.units, forms.single.width]))
        repeated = graph.take(self._initial, self._in_given % forms.single.width, 2)
        given = graph.state(f"given.{node.name}", forms.dtype, [*units, node.output.width], [node.units, -1])
        self.given = graph.op("Where", first, repeated, given)
        self.age = graph.op("Where", first, 0, graph.state(f"age.{node.name}", np.float32, units, [node.units, 1]))
        if node.coagent.max_age is not None:
            kept = graph.state(f"initial.{node.name}", forms.dtype, [*units, forms.single.width], [node.units, -1])
            self._initial = graph.op("Where", first, self._initial, kept)

    def take(self, delivered: str, given: str, age: str | int) -> None:
        self.given = self._graph.op("Where", delivered, given, self.given)
        self.age = self._graph.op("Where", delivered, age, self.age)

    def grow_older(self) -> None:
        self.age = self._graph.op("Add", self.age, 1)

    def if_fresh(self, condition: str) -> str:
        max_age = self._node.coagent.max_age
        graph = self._graph
        return condition if max_age is None else graph.op("And", condition, graph.op("LessOrEqual", self.age, max_age))

    def due(self, base: str | None) -> str:
        """Returns the value that shows. `base` is that of the coagent to which it adds, as its readers see it."""
        graph, forms = self._graph, self._node.forms
        own = self._window(1)
        if base is None:
            return own
        added = graph.op("Mul", graph.constant(forms.reach, forms.dtype), seen(graph, own, forms.single, forms.dtype))
        return seen(graph, graph.op("Add", graph.cast(base, forms.dtype), added), forms.shown, forms.dtype)

    def ahead(self) -> str:
        return self._graph.take(self._window(self._node.coagent.chunk), self._in_given, 2)

    def _window(self, steps: int) -> str:
        """Returns the values of that many steps from now, one after another."""
        graph, node = self._graph, self._node
        index = graph.cast(
            graph.op("Min", graph.op("Add", self.age, np.arange(steps)), node.coagent.chunk - 1), np.int64
        )
        components = graph.reshape(graph.op("Gather", graph.whole(node.forms.by_step), index), node.units, -1)
        values = graph.op("GatherElements", self.given, components, axis=2)
        if node.coagent.max_age is None:
            return values
        initial = graph.op("Tile", self._initial, graph.whole([1, 1, steps]))
        return graph.op("Where", graph.op("LessOrEqual", self.age, node.coagent.max_age), values, initial)

    def declare(self) -> None:
        name = self._node.name
        self._graph.next_state(f"given.{name}", self.given)
        self._graph.next_state(f"age.{name}", self.age)
        if self._node.coagent.max_age is not None:
            self._graph.next_state(f"initial.{name}", self._initial)
