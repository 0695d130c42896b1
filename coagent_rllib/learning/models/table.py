"""The tabular model."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from coagent_rllib.network.blueprint import Blueprint


class Table(nn.Module):
    """Maps encoded inputs [B, features] to their rows of `logits` [units, size of each input..., outputs]."""

    strides: Tensor

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        shape, given = (blueprint.units, *blueprint.table_shape), blueprint.model.logits
        start = np.zeros(shape) if given is None else np.broadcast_to(given.reshape(-1, *shape[1:]), shape)
        self.logits = nn.Parameter(torch.tensor(start, dtype=torch.float32))
        # The row number is linear in the encoded inputs: a one-hot column adds its value times the
        # stride, and a column of -1 or 1 adds none or one stride.
        stride, strides, self.first_row = math.prod(shape[1:-1]), [], 0.0
        for segment in blueprint.segments:
            for size in segment.sizes:
                stride //= size
                strides += [stride / 2] if segment.binary else [value * float(stride) for value in range(size)]
                self.first_row += stride / 2 if segment.binary else 0
        self.register_buffer("strides", torch.tensor(strides, dtype=torch.float32), persistent=False)

    def rows(self, inputs: Tensor) -> Tensor:
        return (inputs @ self.strides + self.first_row).round().long()

    def forward(self, inputs: Tensor) -> Tensor:
        flat = self.logits.view(len(self.logits), -1, self.logits.shape[-1])
        return flat.index_select(1, self.rows(inputs)).transpose(0, 1)

    def snapshot(self, finish: Callable[[Tensor], Tensor]) -> Callable[[np.ndarray], np.ndarray]:
        """The same lookup in NumPy, of `finish(logits)`."""
        table = finish(self.logits.detach().view(len(self.logits), -1, self.logits.shape[-1]))
        by_row, strides = table.transpose(0, 1).cpu().numpy().copy(), self.strides.cpu().numpy()
        return lambda inputs: by_row[np.rint(inputs @ strides + self.first_row).astype(np.intp)]
