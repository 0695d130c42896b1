"""Fully connected layers, for one coagent or a whole population at once. `numpy/dense.py` must give what they give."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from coagent_rllib.learning.models import activations
from coagent_rllib.learning.models.numpy.dense import NumpyDense


class Layer(nn.Module):
    """Holds a weight and a bias, whose rows `u * outputs` to `(u + 1) * outputs` belong to unit u."""

    def __init__(self, inputs: int, outputs: int, units: int, gain: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(units * outputs, inputs) * (gain / math.sqrt(max(inputs, 1))))
        self.bias = nn.Parameter(torch.zeros(units * outputs))


class Dense(nn.Module):
    """Maps [B, widths[0]] to [B, units, widths[-1]]. Units share their input and nothing else."""

    def __init__(self, widths: Sequence[int], units: int, activation: str | Sequence[str], last_gain: float) -> None:
        super().__init__()
        self.units = units
        self.outputs = widths[-1]
        # One for each hidden layer.
        self.activations = (activation,) * (len(widths) - 2) if isinstance(activation, str) else tuple(activation)
        gains = [math.sqrt(2)] * (len(widths) - 2) + [last_gain]
        self.layers: Any = nn.ModuleList(
            Layer(*pair, units, gain) for pair, gain in zip(pairwise(widths), gains, strict=True)
        )

    def forward(self, inputs: Tensor) -> Tensor:
        first, *rest = self.layers
        flow = functional.linear(inputs, first.weight, first.bias)
        for layer, name in zip(rest, self.activations, strict=True):
            activate = activations.IN_TORCH[name]
            if self.units == 1:
                flow = functional.linear(activate(flow), layer.weight, layer.bias)
            else:
                by_unit = activate(flow.unflatten(1, (self.units, -1)).mT).mT
                weight = layer.weight.unflatten(0, (self.units, -1))
                flow = torch.einsum("bui,uoi->buo", by_unit, weight).flatten(1) + layer.bias
        return flow.view(-1, self.units, self.outputs)

    @property
    def runs_in_numpy(self) -> bool:
        if not all(name in activations.IN_NUMPY for name in self.activations):
            return False
        return self.layers[0].weight.is_cpu and (self.units == 1 or len(self.layers) == 1)

    def numpy_form(self, learning: bool) -> NumpyDense:
        return NumpyDense(self, learning)
