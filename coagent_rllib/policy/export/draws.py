"""Every random choice in the graph, as a function of its one `noise` input."""

import math
from dataclasses import replace

import numpy as np

from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.rules import Probability
from coagent_rllib.policy.export.graph import Graph

_BELOW_ONE = np.nextafter(np.float32(1), np.float32(0))


class Noise:
    """Lays out uniform numbers: `columns[coagent][purpose]` is a [start, stop) of [substeps, units, ...]."""

    def __init__(self, graph: Graph, wiring: Wiring) -> None:
        self._graph = graph
        self._substeps = wiring.network.substeps
        width = 0
        self.columns: dict[str, dict[str, list[int]]] = {}
        for name, node in wiring.nodes.items():
            rule, output, single = node.coagent.execute, node.output, node.forms.single
            latency = node.coagent.latency
            counts = {
                "initial": single.width if (single.sizes or single.mixed) and node.coagent.initial.value is None else 0,
                "execute": self._substeps if isinstance(rule, Probability) and not rule.always else 0,
                "output": self._substeps * (output.width + _reals(output)) * node.coagent.learns,
                "latency": self._substeps * (latency.low < latency.high and not latency.signal),
            }
            self.columns[name] = {key: [width, width := width + n * node.units] for key, n in counts.items() if n}
        # A float64 number just below 1 rounds up to it.
        self._values = graph.op("Min", graph.input("noise", np.float32, [max(1, width)]), _BELOW_ONE)

    def take(self, node: Node, purpose: str, substep: int = 0) -> str:
        """Takes the uniform numbers [batch, units, numbers for each]."""
        start, stop = self.columns[node.name][purpose]
        size = (stop - start) // (1 if purpose == "initial" else self._substeps)
        part = self._graph.cut(self._values, start + substep * size, start + (substep + 1) * size, 1)
        return self._graph.reshape(part, node.units, size // node.units)


def _reals(output: Output) -> int:
    return output.mixed.real.width if output.mixed else 0 if output.sizes else output.width


def initial(graph: Graph, node: Node, noise: Noise) -> str:
    """Repeats `Initial.draw`. The result broadcasts to [batch, units, components]."""
    given, output, dtype = node.coagent.initial, node.forms.single, node.forms.dtype
    if given.value is not None:
        return graph.constant(output.raw(given.value, "initial", dtype), dtype)
    return graph.cast(_drawn_initial(graph, replace(node, output=output), noise), dtype)


def _drawn_initial(graph: Graph, node: Node, noise: Noise) -> str:
    given, output = node.coagent.initial, node.output
    if output.mixed:
        sizes = np.zeros(output.width)
        sizes[output.mixed.is_discrete] = output.mixed.discrete.sizes
        return graph.op("Floor", graph.op("Mul", noise.take(node, "initial"), sizes))
    if not output.sizes:
        return graph.constant(0)
    uniform = noise.take(node, "initial")
    if given.probabilities is not None:
        return _invert(graph, graph.constant(given.probabilities), uniform, node)
    return graph.op("Floor", graph.op("Mul", uniform, output.sizes))


def latency(graph: Graph, node: Node, noise: Noise, substep: int) -> str:
    """Repeats `Latency.draw`. The result broadcasts to [batch, units, 1]."""
    given = node.coagent.latency
    if given.low == given.high:
        return graph.constant([[[given.low]]])
    passed = graph.op("LessOrEqual", given.probabilities.cumsum()[:-1], noise.take(node, "latency", substep))
    return graph.op("ReduceSum", graph.cast(passed, np.float32), graph.whole([-1]))


def categorical(graph: Graph, node: Node, logits: str, uniform: str, greedy: str) -> tuple[str, str]:
    """Draws raw outputs [batch, units, components], and probabilities in the shape of `logits`."""
    sizes = np.array(node.output.sizes)
    # Components are padded to one size, so that one softmax serves them all.
    real = np.arange(sizes.max()) < sizes[:, None]
    padded = graph.take(logits, real.cumsum().reshape(real.shape) - 1, 2)
    padded = graph.op("Add", padded, np.where(real, 0, -np.inf))
    probabilities = graph.op("Softmax", padded, axis=-1)
    best = graph.cast(graph.op("ArgMax", padded, axis=-1, keepdims=0), np.float32)
    drawn = graph.op("Where", greedy, best, _invert(graph, probabilities, uniform, node))
    return drawn, graph.take(graph.reshape(probabilities, node.units, real.size), np.flatnonzero(real), 2)


def gaussian(graph: Graph, node: Node, mean: str, std: str, uniform: str, greedy: str) -> str:
    """Draws raw outputs by the Box-Muller transform: a unit's first numbers give radii, and the rest angles."""
    width = node.output.width
    log = graph.op("Log", graph.op("Sub", 1, graph.cut(uniform, 0, width, 2)))
    cosine = graph.op("Cos", graph.op("Mul", graph.cut(uniform, width, 2 * width, 2), 2 * math.pi))
    normal = graph.op("Mul", graph.op("Sqrt", graph.op("Mul", log, -2)), cosine)
    return graph.op("Where", greedy, mean, graph.op("Add", mean, graph.op("Mul", std, normal)))


def _invert(graph: Graph, probabilities: str, uniform: str, node: Node) -> str:
    """Returns the first category whose cumulative probability exceeds `uniform`."""
    cumulative = graph.op("CumSum", probabilities, graph.whole(-1))
    # Scaled by the total as it was rounded, so that a last category of probability 0 is never drawn.
    level = graph.op("Mul", graph.reshape(uniform, node.units, node.output.width, 1), graph.take(cumulative, [-1], -1))
    passed = graph.cast(graph.op("LessOrEqual", cumulative, level), np.float32)
    return graph.op("ReduceSum", passed, graph.whole([-1]), keepdims=0)
