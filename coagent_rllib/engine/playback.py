"""What a coagent shows on each step, where that is not simply its last output: chunks, expiry and corrections."""

import numpy as np

from coagent_rllib.network.layout.features import encode_steps
from coagent_rllib.network.layout.node import Node


class Playback:
    """Holds the last output that was delivered, and its age. Arrays begin with the axes [N, units]."""

    def __init__(self, node: Node, size: int) -> None:
        self._forms = forms = node.forms
        self._max_age = node.coagent.max_age
        self._steps = np.arange(node.coagent.chunk)
        self._in_given = forms.by_step.ravel().argsort()
        shape = (size, node.units)
        self._rows = np.arange(size * node.units).reshape(*shape, 1, 1) * node.output.width
        self.given = np.zeros((*shape, node.output.width), forms.dtype)
        self.age = np.zeros(shape, np.int64)
        self._initial = np.zeros((*shape, 1, forms.single.width), forms.dtype)
        self._has_output = np.zeros(shape, bool)

    def begin(self, rows: np.ndarray | slice, initial: np.ndarray | float) -> None:
        """Begins an episode in those envs."""
        self._initial[rows, :, 0] = initial
        self._has_output[rows] = False
        self.age[rows] = 0

    def take(self, delivered: np.ndarray, age: np.ndarray | int) -> None:
        """Notes that those units of `given` have a new output."""
        self._has_output |= delivered
        np.copyto(self.age, age, where=delivered)

    def stands(self) -> np.ndarray:
        """Says where an output shows, and not `initial`."""
        return self._has_output if self._max_age is None else self._has_output & (self.age <= self._max_age)

    def due(self, base: np.ndarray | None) -> np.ndarray:
        """Returns the value that shows. `base` is that of the coagent to which it adds, as its readers see it."""
        own = self._window(self._steps[:1])[:, :, 0]
        if base is None:
            return own
        return self._forms.shown.seen(base + self._forms.reach * self._forms.single.seen(own))

    def ahead(self) -> np.ndarray:
        """Returns a raw chunk that begins with the value which is due."""
        return self._window(self._steps).reshape(self.given.shape).take(self._in_given, axis=2)

    def write(self, out: np.ndarray) -> None:
        """Writes what a critic reads: what lies ahead, and then the age."""
        units = self.age.shape[1]
        self._forms.given.encode(out[:, :-units], self.ahead())
        out[:, -units:] = encode_steps(self.age)

    def _window(self, steps: np.ndarray) -> np.ndarray:
        """Returns the values [N, units, steps, width] of that many steps from now."""
        components = self._forms.by_step.take(self.age[:, :, None] + steps, axis=0, mode="clip")
        return np.where(self.stands()[:, :, None, None], self.given.take(self._rows + components), self._initial)
