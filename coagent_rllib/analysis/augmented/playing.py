"""The variables of a coagent that shows a chunk, expires, or has its age read.

It is written apart from `engine.playback`, and in another way, so that each checks the other. Before the first
delivery, the chunk is `initial` over and over.
"""

import numpy as np

from coagent_rllib.analysis.augmented.variables import Combinations, Variable
from coagent_rllib.network.layout.node import Node


class Playing:
    """Ages stop counting at `oldest`, from which on nothing tells them apart."""

    def __init__(self, node: Node, oldest_read: int, is_carried: bool) -> None:
        self.node = node
        self._max_age = node.coagent.max_age if is_carried else None
        self.oldest = max(oldest_read, node.coagent.chunk - 1, 0 if self._max_age is None else self._max_age + 1)

    def given(self, unit: int, suffix: str) -> list[Variable]:
        name = f"{self.node.name}@given{suffix}"
        return [Variable(name, size, unit, index) for index, size in enumerate(self.node.output.sizes)]

    def age(self, unit: int, suffix: str) -> Variable:
        return Variable(f"{self.node.name}@age{suffix}", self.oldest + 1, unit)

    def initial(self, unit: int) -> list[Variable]:
        """Returns the episode's `initial`, if it is drawn and an output can give way to it."""
        if self._max_age is None or self.node.coagent.initial.value is not None:
            return []
        name = f"{self.node.name}@initial"
        return [Variable(name, size, unit, index) for index, size in enumerate(self.node.shown.sizes)]

    def state(self, unit: int, suffix: str) -> list[Variable]:
        return [*self.given(unit, suffix), self.age(unit, suffix), *self.initial(unit)]

    def is_fresh(self, age: np.ndarray) -> np.ndarray:
        return np.ones(age.shape, bool) if self._max_age is None else age <= self._max_age

    def ahead(self, among: Combinations, unit: int, suffix: str) -> np.ndarray:
        """Returns the components [combinations, chunk × width] from the value that is due on."""
        node = self.node
        chunk = np.stack([among[part] for part in self.given(unit, suffix)], axis=1)
        chunk = chunk.reshape(among.size, node.coagent.chunk, -1)
        age = among[self.age(unit, suffix)]
        for passed in range(1, node.coagent.chunk):
            chunk = np.where((age >= passed)[:, None, None], np.concatenate([chunk[:, 1:], chunk[:, -1:]], 1), chunk)
        if self._max_age is not None:
            if drawn := self.initial(unit):
                initial = np.stack([among[part] for part in drawn], axis=1)[:, None]
            else:
                initial = node.shown.raw(node.coagent.initial.value, "initial").astype(np.int64)
            chunk = np.where(self.is_fresh(age)[:, None, None], chunk, initial)
        return chunk.reshape(among.size, -1)

    def due(self, among: Combinations, unit: int, suffix: str) -> np.ndarray:
        return self.ahead(among, unit, suffix)[:, : self.node.shown.width]
