"""Dense layers for a single env, in as few calls of NumPy as it takes."""

from collections.abc import Callable, Sequence
from operator import le
from typing import Any

import numpy as np

from coagent_rllib.learning.models.frozen.activations import ACTIVATIONS

Layers = list[tuple[np.ndarray, np.ndarray]]  # each weight, [inputs, outputs], and bias, [1, outputs]

_SMALL = 2**14  # weights in a layer. In larger ones the products are the cost, and a rearranged copy does not pay
_FEW_INPUTS = 12  # Python sees that so many are within their limits faster than NumPy clips them
_ZERO = np.array(0, np.float32)


def are_small(layers: Layers) -> bool:
    return all(weight.size <= _SMALL for weight, _ in layers)


def one_row_pass(
    layers: Layers, activations: Sequence[str], units: int, terms: Sequence[np.ndarray] | None
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Maps raw inputs [1, features], or is None for large layers. `terms` are the inputs' shift, gain and limit."""
    if not are_small(layers):
        return None
    matrices = [np.concatenate(pair) for pair in layers]
    rows = [np.ones((1, len(matrix)), np.float32) for matrix in matrices]  # the 1 at the end meets the bias
    first, *sums = (row[:, :-1] for row in rows)
    hidden = list(zip(rows, matrices, sums, map(_in_place, activations), strict=False))
    result = np.empty((1, units, matrices[-1].shape[1] // units), np.float32)
    last_row = rows[-1]
    last_matrix = matrices[-1]
    flat = result.reshape(1, -1)
    if terms is not None:
        shift, gain, limit = (term[None] for term in terms)
        matrices[0][:-1] *= gain.T
        low = -limit / gain
        high = limit / gain
        centred = first[0]
        limits = high[0].tolist() if first.size <= _FEW_INPUTS else None

    def forward(inputs: np.ndarray) -> np.ndarray:
        if terms is None:
            first[...] = inputs
        else:
            np.subtract(inputs, shift, first)
            if limits is None or not all(map(le, map(abs, centred.tolist()), limits)):
                np.fmin(np.fmax(first, low, first), high, first)
        for row, matrix, out, activate in hidden:
            activate(row.dot(matrix, out), out)
        last_row.dot(last_matrix, flat)
        return result  # which the next call overwrites

    return forward


def _in_place(name: str) -> Callable[[np.ndarray, np.ndarray], Any]:
    if name == "tanh":
        return np.tanh
    if name == "relu":
        return lambda flow, out: np.maximum(flow, _ZERO, out=out)
    return lambda flow, out: np.copyto(out, ACTIVATIONS[name](flow))
