"""What a model would give had one discrete input been different, for many such inputs at once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from coagent_rllib.learning.models.critics import ValueModel
from coagent_rllib.learning.models.layers.dense import Dense
from coagent_rllib.learning.models.numpy.passes import numpy_form
from coagent_rllib.learning.models.policy_model import PolicyModel, logits_from
from coagent_rllib.network.layout.features import Segment

_CHUNK = 2**17  # numbers that stay in the cache


class Edit(NamedTuple):
    """Adds `amounts[b, v]` to the input `columns[b, v]` in row b of variant v. `columns` may have one row for all."""

    columns: np.ndarray
    amounts: np.ndarray

    def of(self, rows: slice) -> "Edit":
        return Edit(self.columns if len(self.columns) == 1 else self.columns[rows], self.amounts[rows])


def shifted(inputs: np.ndarray, segment: Segment, start: int, shift: int, where: np.ndarray | bool) -> list[Edit]:
    """Makes a variant for each component of the segment at `start`, whose value goes up by `shift` and wraps around."""
    encoded = inputs[:, start : start + segment.width]
    if segment.binary:
        return [Edit(start + np.arange(segment.width)[None], np.float32(-2) * encoded * where)]
    numbers = np.arange(segment.width) - segment.offsets.repeat(segment.sizes)
    value = np.add.reduceat(encoded * numbers, segment.offsets, axis=1).astype(np.intp)
    amounts = np.ones(value.shape, np.float32) * where
    first = start + segment.offsets
    return [Edit(first + value, -amounts), Edit(first + (value + shift) % segment.sizes, amounts)]


def variants(
    model: PolicyModel | ValueModel, prepared: np.ndarray, edits: Sequence[Edit]
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yields some rows at a time, with the model's results for their variants: [rows * variants, units, width]."""
    count = edits[0].amounts.shape[1]
    dense = numpy_form(model.body) if isinstance(model.body, Dense) else None
    if dense is None:
        start = prepared
        directions = None
        numpy_pass = model.numpy_pass()
    else:
        # An edit moves the first layer's sums by one of its columns, which saves a product with all the others.
        start = prepared[:, : len(dense.weight)] @ dense.weight + dense.bias
        directions = dense.weight.copy()
    size = max(1, _CHUNK // (count * start.shape[1]))
    for rows in (slice(first, first + size) for first in range(0, len(prepared), size)):
        flow = start[rows, None].repeat(count, axis=1)
        for columns, amounts in (edit.of(rows) for edit in edits):
            if directions is None:
                flow[np.arange(len(flow))[:, None], np.arange(count), columns] += amounts
            else:
                flow += amounts[..., None] * directions[columns]
        flat = flow.reshape(-1, start.shape[1])
        if dense is None:
            yield rows, numpy_pass(flat)[0]
        elif isinstance(model, PolicyModel):
            masks = prepared[rows, model.blueprint.width :].repeat(count, axis=0)
            yield rows, logits_from(model)(dense.from_sums(flat), masks)
        else:
            yield rows, dense.from_sums(flat)
