"""The discrete variables of the augmented MDP, and all their combinations."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from coagent_rllib.analysis.augmented.env_table import Numbering
from coagent_rllib.errors import located
from coagent_rllib.network.coagent import PREV
from coagent_rllib.network.layout.wiring import Node, Wiring


class Variable(NamedTuple):
    """One component of one unit of `source`, with values from 0 to `size` - 1."""

    source: str
    size: int
    unit: int = 0
    component: int = 0


def outputs(node: Node, suffix: str = "") -> list[Variable]:
    return [variable for unit in range(node.units) for variable in unit_outputs(node, unit, suffix)]


def unit_outputs(node: Node, unit: int, suffix: str) -> list[Variable]:
    return [Variable(node.name + suffix, size, unit, index) for index, size in enumerate(node.output.sizes)]


def executes(node: Node, unit: int) -> Variable:
    return Variable(node.name + "@executes", 2, unit)


def delivers(node: Node, unit: int) -> Variable:
    return Variable(node.name + "@delivers", 2, unit) if node.coagent.latency else executes(node, unit)


class Combinations:
    """Numbers every combination of some variables in row-major order. Making one allocates nothing."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.variables = list(variables)
        self.size = 1
        self._strides = {}
        for variable in reversed(self.variables):
            self._strides[variable] = self.size
            self.size *= variable.size

    def __getitem__(self, variable: Variable) -> np.ndarray:
        """Returns a variable's value in each combination."""
        return np.arange(self.size) // self._strides[variable] % variable.size

    def number_in(self, other: "Combinations", renamed: Mapping[Variable, Variable] | None = None) -> np.ndarray:
        """Returns each combination's number among `other`, with any variable that only `other` has at 0."""
        numbers = np.zeros(self.size, np.int64)
        for variable in other.variables:
            if (mine := variable if renamed is None else renamed.get(variable)) in self._strides:
                numbers += self[mine] * other.stride(variable)
        return numbers

    def stride(self, variable: Variable) -> int:
        return self._strides.get(variable, 0)


class Inputs:
    """What each coagent reads, in terms of the variables."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.states = Numbering(wiring.observation_space)
        self.state = Variable("@state", self.states.size)
        self._seen: dict[str, tuple[Numbering, np.ndarray]] = {}

    def variables(self, node: Node) -> list[Variable]:
        return list(dict.fromkeys(variable for source in node.coagent.inputs for variable in self._behind(source)))

    def rows(self, node: Node, among: Combinations) -> np.ndarray:
        """Returns the row of the coagent's table that each combination selects."""
        rows = np.zeros(among.size, np.int64)
        for source in node.coagent.inputs:
            if source in self.wiring.encoders:
                numbering, by_state = self._observed(source)
                rows = rows * numbering.size + by_state[among[self.state]]
            else:
                parts = self._behind(source)
                rows = rows * math.prod(part.size for part in parts) + among.number_in(Combinations(parts))
        return rows

    def values(self, node: Node, among: Combinations, chosen: np.ndarray) -> dict[str, Any]:
        """Returns the inputs in the `chosen` combinations, as an execute function takes them."""
        values = {}
        for source in node.coagent.inputs:
            if source in self.wiring.encoders:
                numbering, by_state = self._observed(source)
                values[source] = numbering.values(by_state[among[self.state][chosen]])
            else:
                sender = self.wiring.nodes[source.removesuffix(PREV)]
                raw = np.stack([among[part][chosen] for part in self._behind(source)], axis=1)
                batch = sender.output.natural(raw.reshape(len(chosen), sender.units, -1))
                values[source] = batch if sender.coagent.units else batch[:, 0]
        return values

    def _behind(self, source: str) -> list[Variable]:
        if source in self.wiring.encoders:
            return [self.state]
        return outputs(self.wiring.nodes[source.removesuffix(PREV)], PREV if source.endswith(PREV) else "")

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
