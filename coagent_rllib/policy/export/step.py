"""What `Stepper` does in one env step, as an ONNX graph. The tests hold the two against each other."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from coagent_rllib.errors import located
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.distributions import Gaussian
from coagent_rllib.network.coagent import LAST_REWARD, PREV
from coagent_rllib.network.layout.wiring import Node, Wiring
from coagent_rllib.network.rules import Every, Flag, Probability, When
from coagent_rllib.policy.connectors import Connectors
from coagent_rllib.policy.export import draws, encoding
from coagent_rllib.policy.export.graph import Graph
from coagent_rllib.policy.export.latency import Slots
from coagent_rllib.policy.export.logits import Step, array, translate
from coagent_rllib.policy.export.signals import read_signals

_EXCLUDED = -1e9


class EnvStep:
    """Builds one env step. Inside, outputs are [batch, units, components] and conditions [batch, units or 1, 1]."""

    def __init__(self, wiring: Wiring, models: Mapping[str, PolicyModel], connectors: Connectors) -> None:
        self.graph = graph = Graph()
        self._wiring = wiring
        self._models = models
        self._filters = connectors.filters.of_coagents
        self._logits: dict[str, Step] = {}
        for policy, model in models.items():
            with located(label=f"coagent {wiring.members[policy][0].name!r}"):
                self._logits[policy] = translate(graph, model)

        ports = encoding.declare_observation(graph, wiring, connectors)
        self._features = encoding.observe(graph, wiring, connectors, ports)
        self._signals = read_signals(graph, wiring, connectors, ports)
        self.noise = draws.Noise(graph, wiring)
        self._greedy = graph.reshape(graph.input("greedy", bool, []), 1, 1)
        self._step = graph.reshape(graph.input("step", np.int64, []), 1, 1)
        self._first = graph.op("Equal", self._step, graph.whole(0))
        self._held = {name: self._resume(node) for name, node in wiring.nodes.items()}
        self._states = {node.name: self._resume_state(node) for node in wiring.recurrent}
        self._slots = {name: self._resume_slots(node) for name, node in wiring.delayed.items()}
        if LAST_REWARD in wiring.places:
            reward = graph.op("Where", self._first, 0, graph.reshape(graph.input("reward", np.float32, []), 1, 1))
            self._features[LAST_REWARD] = graph.reshape(reward, 1)
        self._delivered: dict[str, str] = {}
        self._reports: dict[tuple[str, str], list[str]] = defaultdict(list)  # a value for each atomic step

        for substep in range(wiring.network.substeps):
            for name, slots in self._slots.items():
                self._held[name], self._delivered[name] = slots.arrive(self._held[name])
            before = dict(self._held)
            for node in wiring.nodes.values():
                self._turn(node, substep, before)
            self._step = graph.op("Add", self._step, graph.whole(1))
            self._first = graph.op("Equal", self._step, graph.whole(0))
        self._declare_outputs()

    def _resume(self, node: Node) -> str:
        graph, width = self.graph, node.output.width
        given = graph.input(f"held.{node.name}", np.float32, [*_units(node), width])
        start = draws.initial(graph, node, self.noise)
        return graph.op("Where", self._first, start, graph.reshape(given, node.units, width))

    def _resume_state(self, node: Node) -> str:
        graph = self.graph
        size = self._wiring.blueprints[node.policy].state_size
        given = graph.input(f"state.{node.name}", np.float32, [*_units(node), size])
        return graph.op("Where", self._first, 0, graph.reshape(given, node.units, size))

    def _resume_slots(self, node: Node) -> Slots:
        shape = [*_units(node), node.slots, 2 + node.output.width]
        return Slots(self.graph, node, self.graph.input(f"under_way.{node.name}", np.float32, shape), self._first)

    def _turn(self, node: Node, substep: int, before: Mapping[str, str]) -> None:
        graph, name = self.graph, node.name
        executes = self._executes(node, substep)
        if node.coagent.execute_first:
            executes = graph.op("Or", executes, self._first)
        if slots := self._slots.get(name):
            executes = graph.op("And", executes, slots.has_room())
        executed = graph.op("Expand", executes, graph.whole([1, node.units, 1]))
        self._reports["executed", name].append(executed)
        parts = [self._read(source, before) for source in node.coagent.inputs]
        features = graph.join(parts, 1) if parts else graph.cut("noise", 0, 0, 1)  # a batch of no columns
        features = encoding.filtered(graph, features, self._filters.get(name, ()), np.float32)
        if self._models[node.policy].read_width > self._wiring.blueprints[node.policy].width:  # it reads its mask too
            by_unit = graph.op("Expand", self._signals[name, "mask"], graph.whole([1, node.units, 1]))
            features = graph.join([features, graph.op("Flatten", graph.cast(by_unit, np.float32))], 1)
        logits, state = self._logits[node.policy](features, self._states.get(name, ""))
        if state:
            self._states[name] = graph.op("Where", executed, state, self._states[name])
        drawn = self._choose(node, logits, self.noise.take(node, "output", substep))
        shows = delivered = executed
        if slots:
            slots.start(executed, drawn, latency := draws.latency(graph, node, self.noise, substep))
            shows = graph.op("And", executed, graph.op("Equal", latency, 0))
            delivered = graph.op("Or", shows, self._delivered[name])
            self._reports["delivered", name].append(delivered)
        self._held[name], self._delivered[name] = graph.op("Where", shows, drawn, self._held[name]), delivered

    def _executes(self, node: Node, substep: int) -> str:
        graph, rule = self.graph, node.coagent.execute
        if isinstance(rule, Every):
            return graph.op("Equal", graph.op("Mod", self._step, graph.whole(rule.every)), graph.whole(rule.offset))
        if isinstance(rule, When):
            category = rule.equals - self._wiring.nodes[rule.when].output.low[0]
            return graph.op("And", self._delivered[rule.when], graph.op("Equal", self._held[rule.when], category))
        if isinstance(rule, Flag):
            return self._signals[node.name, "flag"]
        assert isinstance(rule, Probability)  # a function has been refused
        if rule.always:
            return graph.op("Equal", self._step, self._step)  # true, in the size of the batch
        return graph.op("Less", self.noise.take(node, "execute", substep), rule.probability)

    def _read(self, source: str, before: Mapping[str, str]) -> str:
        if source in self._features:
            return self._features[source]
        sender = self._wiring.nodes[source.removesuffix(PREV)]
        raw = (self._held if source == sender.name else before)[sender.name]
        return encoding.read(self.graph, raw, sender.output, sender.units)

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

    def _declare_outputs(self) -> None:
        graph, nodes, substeps = self.graph, self._wiring.nodes, self._wiring.network.substeps
        sent = dict(self._held)
        for name, raw in self._wiring.actions.idle.items():
            acted = reduce(
                partial(graph.op, "Or"), self._reports["delivered" if name in self._slots else "executed", name]
            )
            sent[name] = graph.op("Where", acted, sent[name], raw)
        encoding.act(graph, self._wiring, sent)
        graph.output("next_step", self._step, np.int64, [])
        for name, node in nodes.items():
            graph.output(f"next_held.{name}", self._held[name], np.float32, [*_units(node), node.output.width])
        for name, state in self._states.items():
            graph.output(f"next_state.{name}", state, np.float32, graph.inputs[f"state.{name}"]["shape"][1:])
        for name, slots in self._slots.items():
            graph.output(
                f"next_under_way.{name}", slots.table(), np.float32, graph.inputs[f"under_way.{name}"]["shape"][1:]
            )
        for (kind, name), values in self._reports.items():
            shape = ([substeps] if substeps > 1 else []) + _units(nodes[name])
            output = nodes[name].output
            if kind in ("executed", "delivered"):
                graph.output(f"{kind}.{name}", graph.join(values, 1), bool, shape)
            else:
                part = output.mixed and (output.mixed.discrete if kind == "probabilities" else output.mixed.real)
                width = (part or output).features
                graph.output(f"{kind}.{name}", graph.join(values, 1), np.float32, [*shape, width])


def _units(node: Node) -> list[int]:
    """Returns the axis of units, which only a population has."""
    return [] if node.coagent.units is None else [node.units]
