"""The discrete variables of the augmented MDP, and all their combinations."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from coagent_rllib.network.layout.node import Node

DRAWN, NEXT = "@drawn", "@next"  # after a name: the output that starts, and what the next step finds


class Variable(NamedTuple):
    """One component of one unit of `source`, with values from 0 to `size` - 1."""

    source: str
    size: int
    unit: int = 0
    component: int = 0


def outputs(node: Node, suffix: str = "") -> list[Variable]:
    return [variable for unit in range(node.units) for variable in unit_outputs(node, unit, suffix)]


def unit_outputs(node: Node, unit: int, suffix: str) -> list[Variable]:
    return [Variable(node.name + suffix, size, unit, index) for index, size in enumerate(node.shown.sizes)]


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
