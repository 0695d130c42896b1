"""A separate last layer for each value of some discrete inputs."""

import numpy as np
import torch
from torch import Tensor, nn

from coagent_rllib.learning.models.dense import Dense
from coagent_rllib.learning.models.passes import Backward, Pass
from coagent_rllib.network.blueprint import Blueprint


class Heads(nn.Module):
    """`body` gives every head's scores side by side, [B, units, heads * outputs]. Each row keeps its own."""

    strides: Tensor

    def __init__(self, body: nn.Module, blueprint: Blueprint) -> None:
        super().__init__()
        self.body, self.count = body, blueprint.heads
        strides, self.first_head = blueprint.numbering(blueprint.head_inputs)
        self.register_buffer("strides", torch.from_numpy(strides), persistent=False)

    def forward(self, inputs: Tensor) -> Tensor:
        scores = self.body(inputs).unflatten(2, (self.count, -1))
        head = (inputs @ self.strides + self.first_head).round().long().clamp(0, self.count - 1)
        return scores[torch.arange(scores.shape[0], device=scores.device), :, head]

    def in_numpy(self, learning: bool = True) -> Pass | None:
        body = self.body.in_numpy(learning) if isinstance(self.body, Dense) else None
        if body is None:
            return None
        strides = self.strides.numpy()

        def forward(inputs: np.ndarray) -> tuple[np.ndarray, Backward]:
            scores, to_body = body(inputs)
            scores = scores.reshape(*scores.shape[:2], self.count, scores.shape[2] // self.count)
            rows, head = np.arange(len(inputs)), np.rint(inputs @ strides + self.first_head).astype(np.intp)
            head = head.clip(0, self.count - 1)

            def backward(slope: np.ndarray) -> None:
                spread = np.zeros_like(scores)
                spread[rows, :, head] = slope
                to_body(spread)

            return scores[rows, :, head], backward

        return forward
