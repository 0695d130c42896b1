"""A function as a port of the graph, which says when to call it, and takes its answers."""

import numpy as np

from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.parsing.spaces import leaves
from coagent_rllib.policy.export.encoding import port_name
from coagent_rllib.policy.export.graph import Graph

_NEVER = 1e30  # as an age


def answer_port(graph: Graph, node: Node, slots: int | None = None) -> str:
    """Declares `answer.NAME`, or `answers.NAME` with a row for each slot. Returns them raw."""
    root, rows = ("answer", []) if slots is None else ("answers", [slots])
    parts = []
    for path, space in leaves(node.output.space):
        leaf = Output(space)
        port = graph.input(port_name(root, [node.name, *path]), np.dtype(space.dtype), [*rows, *leaf.shape])
        flat = graph.reshape(graph.cast(port, np.float64), slots or 1, leaf.width)
        parts.append(graph.op("Sub", flat, graph.constant(leaf.low, np.float64)) if leaf.sizes else flat)
    return graph.cast(graph.join(parts, 2), node.forms.dtype)


class Calls:
    """The calls of a function with a latency that are under way. Each slot is a row of 2: the steps until it is due or
    0 if it is free, and its age. One that is due stays so until it is answered. Values are [batch, slots, 1]."""

    def __init__(self, graph: Graph, node: Node, first: str) -> None:
        self._graph = graph
        self._node = node
        table = graph.op("Where", first, 0, graph.input(f"under_way.{node.name}", np.float32, [node.slots, 2]))
        self._left = graph.cut(table, 0, 1, 2)
        self._age = graph.cut(table, 1, 2, 2)
        self._answers = answer_port(graph, node, node.slots)
        self._answered = graph.reshape(graph.input(f"answered.{node.name}", bool, [node.slots]), node.slots, 1)

    def table(self) -> str:
        return self._graph.join([self._left, self._age], 2)

    def arrive(self, shown_age: str) -> tuple[str, str, str]:
        """Begins a step. Returns whether an answer is delivered that is newer than what shows, with it and its age."""
        graph = self._graph
        self._age = graph.op("Add", self._age, 1)
        due = graph.op("And", graph.op("Equal", self._left, 1), self._answered)
        counts_down = graph.op("Or", due, graph.op("Greater", self._left, 1))
        self._left = graph.op("Sub", self._left, graph.cast(counts_down, np.float32))
        ages = graph.op("Where", due, self._age, _NEVER)
        age = graph.op("ReduceMin", ages, graph.whole([1]))
        newest = graph.op("Expand", graph.op("ArgMin", ages, axis=1), graph.whole([1, 1, self._node.output.width]))
        return graph.op("LessOrEqual", age, shown_age), graph.op("GatherElements", self._answers, newest, axis=1), age

    def has_room(self) -> str:
        return self._graph.op("Equal", self._graph.op("ReduceMin", self._left, self._graph.whole([1])), 0)

    def start(self, executed: str, drawn: str, latency: str) -> None:
        """Gives a call a free slot, and declares which. One with a latency of 0 takes none, and gets -1."""
        graph = self._graph
        slot = graph.cast(graph.op("ArgMin", self._left, axis=1), np.float32)
        slot = graph.op("Where", graph.op("And", executed, graph.op("Greater", latency, 0)), slot, -1)
        taken = graph.op("Equal", slot, np.arange(self._node.slots)[:, None])
        self._left = graph.op("Where", taken, latency, self._left)
        self._age = graph.op("Where", taken, 0, self._age)
        graph.output(f"slot.{self._node.name}", slot, np.int64, [])
