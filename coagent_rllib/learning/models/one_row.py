"""A small dense model on one row at a time, in as few calls of NumPy as it takes: there the calls are the cost."""

from collections.abc import Callable

import numpy as np

from coagent_rllib.learning.models import activations
from coagent_rllib.learning.models.dense import Dense
from coagent_rllib.learning.models.frozen import are_small
from coagent_rllib.learning.models.moments import Standardiser


def on_one_row(dense: Dense, standardiser: Standardiser | None) -> Callable[[np.ndarray], np.ndarray] | None:
    """From raw inputs [1, features] to results, with a copy of the weights. None if the model does not suit."""
    if not dense.suits_numpy() or not are_small(dense.arrays()):
        return None
    matrices = [np.concatenate(pair) for pair in dense.arrays()]
    rows = [np.ones((1, len(matrix)), np.float32) for matrix in matrices]  # the 1 at the end meets the bias
    first, *sums = (row[:, :-1] for row in rows)
    hidden, last_row, last_matrix = list(zip(rows, matrices, sums, strict=False)), rows[-1], matrices[-1]
    shape, general = (1, dense.units, dense.outputs), activations.IN_NUMPY[dense.activation]
    activate = np.tanh if dense.activation == "tanh" else lambda flow, _: general(flow)
    if standardiser is not None:
        shift, gain, limit = (term.numpy()[None] for term in standardiser.terms())
        matrices[0][:-1] *= gain.T
        low, high = -limit / gain, limit / gain

    def forward(inputs: np.ndarray) -> np.ndarray:
        if standardiser is None:
            first[...] = inputs
        else:
            np.minimum(np.maximum(inputs - shift, low), high, out=first)
        for row, matrix, out in hidden:
            activate(row.dot(matrix, out), out)
        return last_row.dot(last_matrix).reshape(shape)

    return forward
