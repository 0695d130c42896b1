"""Weights with accumulating eligibility traces, one set for each of many independent trials."""

from abc import ABC, abstractmethod

import numpy as np

from coagent_rllib.learning.models.layers.table import Table
from coagent_rllib.network.layout.blueprint import Blueprint


class Traced(ABC):
    """A function that is linear in its `weights` [trials, rows, outputs]."""

    def __init__(self, start: np.ndarray, trials: int, lr: float) -> None:
        self.weights = np.tile(start.astype(np.float32), (trials, 1, 1))
        self.traces = np.zeros_like(self.weights)
        self.lr = lr

    @abstractmethod
    def locate(self, inputs: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Puts encoded inputs [B, features] of distinct trials [B], in the form that `read` and `mark` take."""

    @abstractmethod
    def read(self, where: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Computes the function: [B, outputs]."""

    @abstractmethod
    def mark(self, where: np.ndarray, trials: np.ndarray, gradient: np.ndarray) -> None:
        """Adds to the traces the gradient of `gradient` · `read`."""

    def learn(self, error: np.ndarray, decay: np.ndarray) -> None:
        """Applies weights += lr · error · traces, and then traces *= decay. Both arguments are [trials]."""
        self.weights += (self.lr * error).astype(np.float32)[:, None, None] * self.traces
        self.traces *= decay.astype(np.float32)[:, None, None]


class TracedTable(Traced):
    """One row for each combination of inputs. It starts from the blueprint's logits."""

    def __init__(self, blueprint: Blueprint, trials: int, lr: float) -> None:
        table = Table(blueprint)
        logits = table.logits.detach().numpy().reshape(blueprint.units, -1, blueprint.table_shape[-1])
        super().__init__(logits.swapaxes(0, 1).reshape(logits.shape[1], -1), trials, lr)
        self._strides = table.strides.numpy()
        self._first_row = table.first_row

    def locate(self, inputs: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.rint(inputs @ self._strides + self._first_row).astype(np.intp) + trials * self.weights.shape[1]

    def read(self, where: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return self.weights.reshape(-1, self.weights.shape[2]).take(where, axis=0)

    def mark(self, where: np.ndarray, trials: np.ndarray, gradient: np.ndarray) -> None:
        rows = self.traces.reshape(-1, self.traces.shape[2])
        rows[where] = rows.take(where, axis=0) + gradient


class TracedLinear(Traced):
    """One row for each feature, and a last one for the bias. It starts from zero."""

    def __init__(self, features: int, outputs: int, trials: int, lr: float) -> None:
        super().__init__(np.zeros((features + 1, outputs)), trials, lr)

    def locate(self, inputs: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.concatenate([inputs, np.ones((len(inputs), 1), np.float32)], axis=1)

    def read(self, where: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return (where[:, None] @ self.weights[trials])[:, 0]

    def mark(self, where: np.ndarray, trials: np.ndarray, gradient: np.ndarray) -> None:
        self.traces[trials] += where[:, :, None] * gradient[:, None]
