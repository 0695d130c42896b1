"""The learning coagents in the graph: from their features to their draws."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from coagent_rllib.errors import located
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.distributions import Gaussian
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.policy.connectors import Connectors
from coagent_rllib.policy.export import draws, encoding
from coagent_rllib.policy.export.graph import Graph
from coagent_rllib.policy.export.logits import Step, array, translate

_EXCLUDED = -1e9
Reports = dict[tuple[str, str], list[str]]  # by kind and coagent: a value for each atomic step


class Learners:
    """Holds the models and their recurrent states. What it finds on the way goes into `reports`."""

    def __init__(
        self,
        graph: Graph,
        wiring: Wiring,
        models: Mapping[str, PolicyModel],
        connectors: Connectors,
        signals: Mapping[tuple[str, str], str],
        reports: Reports,
        first: str,
    ) -> None:
        self.graph = graph
        self._wiring = wiring
        self._models = models
        self._filters = connectors.filters.of_coagents
        self._signals = signals
        self._reports = reports
        self._greedy = graph.reshape(graph.input("greedy", bool, []), 1, 1)
        self._logits: dict[str, Step] = {}
        for policy, model in models.items():
            with located(label=f"coagent {wiring.members[policy][0].name!r}"):
                self._logits[policy] = translate(graph, model)
        self._states = {}
        for node in wiring.recurrent:
            size = wiring.blueprints[node.policy].state_size
            state = graph.state(
                f"state.{node.name}", np.float32, [*encoding.units_axis(node), size], [node.units, size]
            )
            self._states[node.name] = graph.op("Where", first, 0, state)

    def draw(self, node: Node, parts: Sequence[str], executed: str, uniform: str) -> str:
        """Returns raw outputs, given the features of each input. A state advances where the coagent executes."""
        graph, name = self.graph, node.name
        features = graph.join(parts, 1) if parts else graph.cut("noise", 0, 0, 1)  # a batch of no columns
        features = encoding.filtered(graph, features, self._filters.get(name, ()), np.float32)
        if self._models[node.policy].read_width > self._wiring.blueprints[node.policy].width:  # it reads its mask too
            by_unit = graph.op("Expand", self._signals[name, "mask"], graph.whole([1, node.units, 1]))
            features = graph.join([features, graph.op("Flatten", graph.cast(by_unit, np.float32))], 1)
        logits, state = self._logits[node.policy](features, self._states.get(name, ""))
        if state:
            self._states[name] = graph.op("Where", executed, state, self._states[name])
        return self._choose(node, logits, uniform)

    def _choose(self, node: Node, logits: str, uniform: str) -> str:
        graph = self.graph
        model = self._models[node.policy]
        width = node.output.width
        if mixed := node.output.mixed:  # its categories come first, in the logits and in the noise
            count, split = mixed.discrete.width, mixed.discrete.features
            parts = [
                self._choose(
                    replace(node, output=mixed.discrete),
                    graph.cut(logits, 0, split, 2),
                    graph.cut(uniform, 0, count, 2),
                ),
                self._choose(
                    replace(node, output=mixed.real),
                    graph.cut(logits, split, model.distribution.width, 2),
                    graph.cut(uniform, count, 2 * width, 2),
                ),
            ]
            return graph.take(graph.join(parts, 2), np.argsort(np.argsort(~mixed.is_discrete, kind="stable")), 2)
        if node.output.sizes:
            if legal := self._signals.get((node.name, "mask")):
                logits = graph.op("Add", logits, graph.op("Where", legal, 0, _EXCLUDED))
            drawn, probabilities = draws.categorical(graph, node, logits, uniform, self._greedy)
            self._reports["probabilities", node.name].append(probabilities)
            return drawn
        centre = (gaussian := Gaussian(node.output)).centre
        radius = gaussian.radius
        mean = graph.op("Add", graph.op("Mul", graph.cut(logits, 0, width, 2), radius), centre)
        if model.log_std is None:
            log_std = graph.cut(logits, width, 2 * width, 2)
        else:
            log_std = graph.op("Expand", array(model.log_std), graph.op("Shape", mean))
        std = graph.op("Mul", graph.op("Exp", log_std), radius)
        self._reports["mean", node.name].append(mean)
        self._reports["std", node.name].append(std)
        return draws.gaussian(graph, node, mean, std, uniform, self._greedy)

    def declare(self) -> None:
        for name, state in self._states.items():
            self.graph.next_state(f"state.{name}", state)
