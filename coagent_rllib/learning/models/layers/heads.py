"""A separate last layer for each value of some discrete inputs."""

import numpy as np
import torch
from torch import Tensor, nn

from coagent_rllib.learning.models.numpy.passes import Backward, Pass, numpy_form, runs_in_numpy
from coagent_rllib.network.layout.blueprint import Blueprint


class Heads(nn.Module):
    """Keeps each row's own head. `body` gives every head's logits side by side, [B, units, heads * outputs]."""

    strides: Tensor

    def __init__(self, body: nn.Module, blueprint: Blueprint) -> None:
        super().__init__()
        self.body, self.count = body, blueprint.heads
        strides, self.first_head = blueprint.numbering(blueprint.head_inputs)
        self.register_buffer("strides", torch.from_numpy(strides), persistent=False)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.pick(self.body(inputs), inputs)

    def pick(self, logits: Tensor, inputs: Tensor) -> Tensor:
        logits = logits.unflatten(2, (self.count, -1))
        head = (inputs @ self.strides + self.first_head).round().long().clamp(0, self.count - 1)
        return logits[torch.arange(logits.shape[0], device=logits.device), :, head]

    @property
    def runs_in_numpy(self) -> bool:
        return runs_in_numpy(self.body)

    def numpy_form(self, learning: bool) -> Pass:
        body: Pass = numpy_form(self.body, learning)
        return lambda inputs: self.fast_pick(*body(inputs), inputs)

    def fast_pick(self, logits: np.ndarray, to_body: Backward, inputs: np.ndarray) -> tuple[np.ndarray, Backward]:
        logits = logits.reshape(*logits.shape[:2], self.count, logits.shape[2] // self.count)
        rows = np.arange(len(inputs))
        head = np.rint(inputs @ self.strides.numpy() + self.first_head).astype(np.intp)
        head = head.clip(0, self.count - 1)

        def backward(gradient: np.ndarray) -> np.ndarray | None:
            spread = np.zeros_like(logits)
            spread[rows, :, head] = gradient
            return to_body(spread)

        return logits[rows, :, head], backward
