"""A model's arrays, under the keys that its form in torch gives them."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from coagent_rllib.errors import CoagentError, brief


class Weights:
    """Hands out the `stored` arrays, and checks them. With None for them, it makes those of an untrained model."""

    def __init__(self, stored: Mapping[str, np.ndarray] | None) -> None:
        self._stored = stored
        self._rng = np.random.default_rng(0)
        self.taken: dict[str, np.ndarray] = {}

    def has(self, key: str) -> bool:
        return self._stored is None or key in self._stored

    def take(
        self, key: str, shape: tuple[int, ...], untrained: np.ndarray | float | Callable[[], np.ndarray]
    ) -> np.ndarray:
        if self._stored is None:
            found = np.broadcast_to(untrained() if callable(untrained) else untrained, shape).astype(np.float32)
        elif key not in self._stored:
            raise CoagentError(f"{key} is missing.")
        elif (found := self._stored[key]).shape != shape:
            raise CoagentError(f"{key} has the shape {found.shape}, where {shape} is due.")
        self.taken[key] = found
        return found

    def matrix(self, key: str, shape: tuple[int, ...], gain: float) -> np.ndarray:
        """Takes a weight, whose first axis is that of its outputs."""
        spread = gain / math.sqrt(max(1, math.prod(shape[1:])))
        return self.take(key, shape, lambda: spread * self._rng.standard_normal(shape))

    def require_all_taken(self) -> None:
        if left := sorted((self._stored or {}).keys() - self.taken.keys()):
            raise CoagentError(f"the model has no {brief(left)}.")
