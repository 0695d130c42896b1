"""What `Stepper` does in one env step, as an ONNX graph. The tests hold the two against each other."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial, reduce

import numpy as np

from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.network.coagent import AGE, AHEAD, LAST_REWARD, PREV, sender_of
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.rules import Every, Flag, Probability, When
from coagent_rllib.parsing.spaces import leaves, reach
from coagent_rllib.policy.connectors import Connectors
from coagent_rllib.policy.export import draws, encoding
from coagent_rllib.policy.export.calls import Calls, answer_port
from coagent_rllib.policy.export.encoding import port_name, units_axis
from coagent_rllib.policy.export.graph import Graph
from coagent_rllib.policy.export.latency import Slots
from coagent_rllib.policy.export.learners import Learners, Reports
from coagent_rllib.policy.export.playback import Playing
from coagent_rllib.policy.export.signals import read_latency, read_signals


class EnvStep:
    """Builds one env step. Inside, outputs are [batch, units, components] and conditions [batch, units or 1, 1]."""

    def __init__(self, wiring: Wiring, models: Mapping[str, PolicyModel], connectors: Connectors) -> None:
        self.graph = graph = Graph()
        self._wiring = wiring
        self._reports: Reports = defaultdict(list)
        ports = encoding.declare_observation(graph, wiring, connectors)
        self._observed = encoding.observe(graph, wiring, connectors, ports)
        self._features = {
            source: encoding.features(graph, encoder, self._observed[source])
            for source, encoder in wiring.encoders.items()
            if source in wiring.read_by_models
        }
        self._signals = read_signals(graph, wiring, connectors, ports)
        self._latencies = {
            name: read_latency(graph, wiring.nodes[name], connectors, ports) for name in wiring.latencies
        }
        self.noise = draws.Noise(graph, wiring)
        self._step = graph.reshape(graph.input("step", np.int64, []), 1, 1)
        self._first = graph.op("Equal", self._step, graph.whole(0))
        self._learners = Learners(graph, wiring, models, connectors, self._signals, self._reports, self._first)
        self._held: dict[str, str] = {}
        self._playing: dict[str, Playing] = {}
        self._slots: dict[str, Slots | Calls] = {}
        for node in wiring.nodes.values():
            self._resume(node)
        if LAST_REWARD in wiring.places:
            reward = graph.op("Where", self._first, 0, graph.reshape(graph.input("reward", np.float32, []), 1, 1))
            self._features[LAST_REWARD] = graph.reshape(reward, 1)
        self._delivered: dict[str, str] = {}

        for substep in range(wiring.network.substeps):
            for node in wiring.delayed.values():
                self._arrive(node)
            before = dict(self._held)
            for node in wiring.nodes.values():
                self._turn(node, substep, before)
            for playing in self._playing.values():
                playing.grow_older()
            self._step = graph.op("Add", self._step, graph.whole(1))
            self._first = graph.op("Equal", self._step, graph.whole(0))
        self._declare_outputs()

    def _resume(self, node: Node) -> None:
        """Takes a coagent's state from the step before, or begins it anew."""
        graph, name, latency = self.graph, node.name, node.coagent.latency
        start = draws.initial(graph, node, self.noise)
        is_called = bool(latency) and not node.coagent.learns  # its answers may come late, and are ordered by age
        if name in self._wiring.played or is_called:
            self._playing[name] = playing = Playing(graph, node, start, self._first)
            start = playing.due(self._base_of(node))
        held = graph.state(f"held.{name}", node.forms.dtype, [*units_axis(node), node.shown.width], [node.units, -1])
        self._held[name] = graph.op("Where", self._first, start, held)
        if is_called:
            self._slots[name] = Calls(graph, node, self._first)
        elif latency:
            self._slots[name] = Slots(graph, node, self._first, name in self._playing)
        if latency.known_ahead and not latency.signal:
            drawn = graph.cut(draws.latency(graph, node, self.noise, 0), 0, 1, 1)
            kept = graph.state(f"latency.{name}", np.float32, [], [1, 1])
            self._latencies[name] = graph.op("Where", self._first, drawn, kept)
            graph.next_state(f"latency.{name}", self._latencies[name])

    def _arrive(self, node: Node) -> None:
        name = node.name
        playing = self._playing.get(name)
        delivered, shown, age = self._slots[name].arrive(playing.age if playing else "")
        if playing:
            playing.take(delivered, shown, age)
            shown = self._held[name] if node.coagent.adds_to else playing.due(None)
        self._held[name] = self.graph.op("Where", delivered, shown, self._held[name])
        self._delivered[name] = playing.if_fresh(delivered) if playing else delivered

    def _turn(self, node: Node, substep: int, before: Mapping[str, str]) -> None:
        graph, name = self.graph, node.name
        executes = self._executes(node, substep)
        if node.coagent.execute_first:
            executes = graph.op("Or", executes, self._first)
        if slots := self._slots.get(name):
            executes = graph.op("And", executes, slots.has_room())
        executed = graph.op("Expand", executes, graph.whole([1, node.units, 1]))
        self._reports["executed", name].append(executed)
        if node.coagent.learns:
            parts = [self._read(source, before) for source in node.coagent.inputs]
            drawn = self._learners.draw(node, parts, executed, self.noise.take(node, "output", substep))
            drawn = graph.cast(drawn, node.forms.dtype)
        else:
            drawn = self._call(node, executed, before)
        shows = delivered = executed
        if slots:
            latency = self._latencies.get(name) or draws.latency(graph, node, self.noise, substep)
            slots.start(executed, drawn, latency)
            shows = graph.op("And", executed, graph.op("Equal", latency, 0))
            delivered = graph.op("Or", shows, self._delivered[name])
            self._reports["delivered", name].append(delivered)
        self._delivered[name] = delivered
        if playing := self._playing.get(name):
            playing.take(shows, drawn, 0)
            self._held[name] = playing.due(self._base_of(node))
        else:
            self._held[name] = graph.op("Where", shows, drawn, self._held[name])

    def _base_of(self, node: Node) -> str | None:
        if node.coagent.adds_to is None:
            return None
        base = self._wiring.nodes[node.coagent.adds_to]
        return encoding.seen(self.graph, self._held[base.name], base.shown, base.forms.dtype)

    def _executes(self, node: Node, substep: int) -> str:
        graph, rule = self.graph, node.coagent.execute
        if isinstance(rule, Every):
            return graph.op("Equal", graph.op("Mod", self._step, graph.whole(rule.every)), graph.whole(rule.offset))
        if isinstance(rule, When):
            category = rule.equals - self._wiring.nodes[rule.when].shown.low[0]
            return graph.op("And", self._delivered[rule.when], graph.op("Equal", self._held[rule.when], category))
        if isinstance(rule, Flag):
            return self._signals[node.name, "flag"]
        assert isinstance(rule, Probability)  # a function has been refused
        if rule.always:
            return graph.op("Equal", self._step, self._step)  # true, in the size of the batch
        return graph.op("Less", self.noise.take(node, "execute", substep), rule.probability)

    def _read(self, source: str, before: Mapping[str, str]) -> str:
        """Returns the features that a model reads of an input."""
        graph = self.graph
        if source in self._features:
            return self._features[source]
        sender = self._wiring.nodes[sender_of(source)]
        raw = self._raw(source, before)
        if source.endswith(AGE):
            return graph.op("Flatten", graph.op("Div", graph.op("Log", graph.op("Add", raw, 1)), 2))
        return encoding.read(graph, raw, sender.output if source.endswith(AHEAD) else sender.shown, sender.units)

    def _raw(self, source: str, before: Mapping[str, str]) -> str:
        name = sender_of(source)
        if source.endswith(AGE):
            return self._playing[name].age
        if source.endswith(AHEAD):
            return self._playing[name].ahead()
        return (before if source.endswith(PREV) else self._held)[name]

    def _call(self, node: Node, executed: str, before: Mapping[str, str]) -> str:
        """Declares a function's port. Returns the answer of a call that has no latency."""
        graph, wiring = self.graph, self._wiring
        graph.output(f"call.{node.name}", executed, bool, [])
        for source in node.coagent.inputs:
            name = port_name("input", [node.name, source])
            sender = wiring.nodes.get(sender_of(source))
            if source == LAST_REWARD:
                graph.output(name, self._features[source], np.float32, [])
            elif sender is None:
                for path, leaf in leaves(
                    wiring.encoders[source].space if source in wiring.encoders else wiring.unencoded[source]
                ):
                    if (value := reach(self._observed[source], path)) is not None:  # else it is no number
                        graph.output(port_name(name, path), value, np.dtype(leaf.dtype), leaf.shape or ())
            elif source.endswith(AGE):
                graph.output(name, self._raw(source, before), np.int64, units_axis(sender))
            else:
                space = (sender.forms.ahead if source.endswith(AHEAD) else sender.shown).space
                raw = self._raw(source, before)
                encoding.declare_value(graph, ["input", node.name, source], raw, space, units_axis(sender))
        return graph.constant(0, node.forms.dtype) if node.coagent.latency.low else answer_port(graph, node)

    def _declare_outputs(self) -> None:
        graph, nodes, substeps = self.graph, self._wiring.nodes, self._wiring.network.substeps
        sent = dict(self._held)
        for name, raw in self._wiring.actions.idle.items():
            acted = reduce(
                partial(graph.op, "Or"), self._reports["delivered" if name in self._slots else "executed", name]
            )
            sent[name] = graph.op("Where", acted, sent[name], graph.constant(raw, nodes[name].forms.dtype))
        encoding.act(graph, self._wiring, sent)
        graph.output("next_step", self._step, np.int64, [])
        for name, held in self._held.items():
            graph.next_state(f"held.{name}", held)
        self._learners.declare()
        for name, slots in self._slots.items():
            graph.next_state(f"under_way.{name}", slots.table())
        for playing in self._playing.values():
            playing.declare()
        for (kind, name), values in self._reports.items():
            shape = ([substeps] if substeps > 1 else []) + units_axis(nodes[name])
            output = nodes[name].output
            if kind in ("executed", "delivered"):
                graph.output(f"{kind}.{name}", graph.join(values, 1), bool, shape)
            else:
                part = output.mixed and (output.mixed.discrete if kind == "probabilities" else output.mixed.real)
                width = (part or output).features
                graph.output(f"{kind}.{name}", graph.join(values, 1), np.float32, [*shape, width])
