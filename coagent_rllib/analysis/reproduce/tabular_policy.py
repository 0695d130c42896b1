"""A tabular policy at fixed logits, whose gradient estimates are sums over the entries of its table."""

import numpy as np
from scipy.special import softmax

from coagent_rllib.network.layout.blueprint import Blueprint


class TabularPolicy:
    """Serves one unit with a Discrete output. *Entries* number the flattened table."""

    def __init__(self, blueprint: Blueprint, logits: np.ndarray) -> None:
        self._strides, self._first_row = blueprint.numbering(range(len(blueprint.inputs)))
        self.size = logits.size
        self._outputs = logits.shape[-1]
        self._probabilities = softmax(logits.reshape(-1, self._outputs).astype(np.float64), axis=1)
        self._thresholds = self._probabilities.cumsum(axis=1).T[:-1].copy()

    def rows(self, inputs: np.ndarray) -> np.ndarray:
        return np.rint(inputs @ self._strides + self._first_row).astype(np.intp)

    def draw(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (rng.random(len(rows)) >= self._thresholds.take(rows, axis=1)).sum(axis=0)

    def entries(self, rows: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return rows * self._outputs + outputs

    def gradient(self, totals: np.ndarray) -> np.ndarray:
        """Computes Σ credit · ∇ ln π, from the total credit [..., entries] that each entry earned when it was drawn."""
        by_row = totals.reshape(*totals.shape[:-1], *self._probabilities.shape)
        return (by_row - self._probabilities * by_row.sum(axis=-1, keepdims=True)).reshape(totals.shape)
