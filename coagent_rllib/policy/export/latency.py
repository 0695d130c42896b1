"""What one coagent with a latency has under way, in the graph. It repeats `engine.under_way`.

Each slot is a row of 2 + components: the steps until it is due or 0 if it is free, 1 if it will show, and its output.
Where the coagent's age matters, its latency follows as one more component.
"""

import numpy as np

from coagent_rllib.network.layout.node import Node
from coagent_rllib.policy.export.encoding import units_axis
from coagent_rllib.policy.export.graph import Graph


class Slots:
    """Holds values [batch, units, slots, ...]. Conditions and latencies come and go as [batch, units, 1]."""

    def __init__(self, graph: Graph, node: Node, first: str, with_age: bool) -> None:
        self._graph = graph
        self._node = node
        self._with_age = with_age
        width = node.output.width + with_age
        given = graph.input(f"under_way.{node.name}", np.float32, [*units_axis(node), node.slots, 2 + width])
        table = graph.op("Where", first, 0, graph.reshape(given, node.units, node.slots * (2 + width)))
        table = graph.reshape(table, node.units, node.slots, 2 + width)
        self._left, self._wanted, self._outputs = (
            graph.cut(table, *part, 3) for part in ((0, 1), (1, 2), (2, 2 + width))
        )

    def table(self) -> str:
        return self._graph.join([self._left, self._wanted, self._outputs], 3)

    def arrive(self, shown_age: str) -> tuple[str, str, str]:
        """Begins an atomic step. Returns whether an output is delivered, with it and any age."""
        graph = self._graph
        due = graph.op("Mul", graph.cast(graph.op("Equal", self._left, 1), np.float32), self._wanted)
        self._left = graph.op("Max", graph.op("Sub", self._left, 1), 0)
        self._wanted = graph.op("Sub", self._wanted, due)
        delivered = graph.op("Greater", self._over_slots(due), 0)
        row = self._over_slots(graph.op("Mul", due, self._outputs))
        width = self._node.output.width
        given = graph.cast(graph.cut(row, 0, width, 2), self._node.forms.dtype)
        return delivered, given, graph.cut(row, width, width + 1, 2) if self._with_age else ""

    def has_room(self) -> str:
        return self._graph.op("Greater", self._over_slots(self._free()), 0)

    def start(self, executed: str, drawn: str, latency: str) -> None:
        graph = self._graph
        free = self._free()
        drawn = graph.cast(drawn, np.float32)
        if self._with_age:
            drawn = graph.join([drawn, graph.op("Expand", latency, graph.op("Shape", executed))], 2)
        executed, drawn, latency = (
            graph.op("Unsqueeze", part, graph.whole([2])) for part in (executed, drawn, latency)
        )
        overtaken = graph.op("And", executed, graph.op("GreaterOrEqual", self._left, latency))
        first_free = graph.op("Equal", graph.op("Mul", graph.op("CumSum", free, graph.whole(2)), free), 1)
        taken = graph.op("And", executed, first_free)
        self._wanted = graph.op(
            "Where", taken, graph.op("Min", latency, 1), graph.op("Where", overtaken, 0, self._wanted)
        )
        self._left = graph.op("Where", taken, latency, self._left)
        self._outputs = graph.op("Where", taken, drawn, self._outputs)

    def _free(self) -> str:
        return self._graph.cast(self._graph.op("Equal", self._left, 0), np.float32)

    def _over_slots(self, value: str) -> str:
        return self._graph.op("ReduceSum", value, self._graph.whole([2]), keepdims=0)
