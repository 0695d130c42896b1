"""The tabular model."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from coagent_rllib.network.layout.blueprint import Blueprint


class Table(nn.Module):
    """Maps encoded inputs [B, features] to their rows of `logits` [units, size of each input..., outputs]."""

    strides: Tensor

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        shape = blueprint.units, *blueprint.table_shape
        start = np.broadcast_to(blueprint.first_logits.reshape(-1, *shape[1:]), shape)
        self.logits = nn.Parameter(torch.tensor(start, dtype=torch.float32))
        strides, self.first_row = blueprint.numbering(range(len(blueprint.inputs)))
        self.register_buffer("strides", torch.from_numpy(strides), persistent=False)

    def rows(self, inputs: Tensor) -> Tensor:
        return (inputs @ self.strides + self.first_row).round().long()

    def forward(self, inputs: Tensor) -> Tensor:
        flat = self.logits.view(len(self.logits), -1, self.logits.shape[-1])
        return flat.index_select(1, self.rows(inputs)).transpose(0, 1)

    def numpy_lookup(self, finish: Callable[[Tensor], Tensor]) -> Callable[[np.ndarray], np.ndarray]:
        """Returns the same lookup in NumPy, of `finish(logits)`."""
        table = finish(self.logits.detach().view(len(self.logits), -1, self.logits.shape[-1]))
        by_row = table.transpose(0, 1).cpu().numpy().copy()
        strides = self.strides.cpu().numpy()
        return lambda inputs: by_row[np.rint(inputs @ strides + self.first_row).astype(np.intp)]
