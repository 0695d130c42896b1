"""What each coagent reads, in terms of the variables of the augmented MDP."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from coagent_rllib.analysis.augmented.env_table import Numbering
from coagent_rllib.analysis.augmented.playing import Playing
from coagent_rllib.analysis.augmented.variables import Combinations, Variable, outputs
from coagent_rllib.errors import located
from coagent_rllib.network.coagent import AGE, AHEAD, PREV, sender_of
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring


class Inputs:
    """`ages_read` says, by coagent, up to which age its readers tell ages apart."""

    def __init__(self, wiring: Wiring, ages_read: Mapping[str, int]) -> None:
        self.wiring = wiring
        self.states = Numbering(wiring.observation_space)
        self.state = Variable("@state", self.states.size)
        self.playing = {
            name: Playing(node, ages_read.get(name, 0), name + PREV in wiring.places)
            for name, node in wiring.played.items()
        }
        self._seen: dict[str, tuple[Numbering, np.ndarray]] = {}

    def variables(self, node: Node) -> list[Variable]:
        return list(dict.fromkeys(variable for source in node.coagent.inputs for variable in self.behind(node, source)))

    def rows(self, node: Node, among: Combinations) -> np.ndarray:
        """Returns the row of the coagent's table that each combination selects."""
        rows = np.zeros(among.size, np.int64)
        for source in node.coagent.inputs:
            if source in self.wiring.encoders:
                numbering, by_state = self._observed(source)
                rows = rows * numbering.size + by_state[among[self.state]]
            else:
                sender = self.wiring.nodes[sender_of(source)]
                sizes = (sender.output if source.endswith(AHEAD) else sender.shown).sizes * sender.units
                raw = self._raw(node, source, among).reshape(among.size, -1)
                rows = rows * math.prod(sizes) + np.ravel_multi_index(tuple(raw.T), sizes)
        return rows

    def values(self, node: Node, among: Combinations, chosen: np.ndarray) -> dict[str, Any]:
        """Returns the inputs in the `chosen` combinations, as a function takes them."""
        values = {}
        for source in node.coagent.inputs:
            if source in self.wiring.encoders:
                numbering, by_state = self._observed(source)
                values[source] = numbering.values(by_state[among[self.state][chosen]])
                continue
            sender = self.wiring.nodes[sender_of(source)]
            raw = self._raw(node, source, among)[chosen]
            output = sender.forms.ahead if source.endswith(AHEAD) else sender.shown
            batch = raw[..., 0] if source.endswith(AGE) else output.natural(raw)
            values[source] = batch if sender.coagent.units else batch[:, 0]
        return values

    def _raw(self, reader: Node, source: str, among: Combinations) -> np.ndarray:
        """Returns what it reads of another coagent: [combinations, units, components]."""
        sender = self.wiring.nodes[sender_of(source)]
        if source.endswith(AHEAD):
            playing = self.playing[sender.name]
            return np.stack([playing.ahead(among, unit, _when(reader, sender)) for unit in range(sender.units)], axis=1)
        raw = np.stack([among[part] for part in self.behind(reader, source)], axis=1)
        return raw.reshape(among.size, sender.units, -1)

    def behind(self, reader: Node, source: str) -> list[Variable]:
        if source in self.wiring.encoders:
            return [self.state]
        sender = self.wiring.nodes[sender_of(source)]
        if not source.endswith((AGE, AHEAD)):
            return outputs(sender, PREV if source.endswith(PREV) else "")
        playing = self.playing[sender.name]
        suffix = _when(reader, sender)
        if source.endswith(AGE):
            return [playing.age(unit, suffix) for unit in range(sender.units)]
        return [variable for unit in range(sender.units) for variable in playing.state(unit, suffix)]

    def _observed(self, source: str) -> tuple[Numbering, np.ndarray]:
        """Returns the numbering of the observation or a view, and its number in each state."""
        everything = np.arange(self.states.size)
        if source == "obs":
            return self.states, everything
        if source not in self._seen:
            view = self.wiring.network.views[source]
            space = self.states.space
            with located("views", source, label=f"view {source!r}"):
                numbering = Numbering(view.space_within(space))
                batch = view.apply(space, self.states.values(everything), len(everything))
                self._seen[source] = numbering, numbering.numbers(batch, len(everything))
        return self._seen[source]


def _when(reader: Node, sender: Node) -> str:
    """Returns the suffix of the variables behind an age or a chunk. A coagent's own are those before its turn."""
    return PREV if reader is sender else ""
