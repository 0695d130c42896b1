"""Fully connected layers, for one coagent or for a whole population at once."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from coagent_rllib.learning.models import activations
from coagent_rllib.learning.models.frozen import TILE, Frozen, Layers
from coagent_rllib.learning.models.passes import Backward, Pass, no_way_back, product_adder


@lru_cache(maxsize=256)
def _ones(length: int) -> np.ndarray:
    return np.ones(length, np.float32)


class Layer(nn.Module):
    """Rows `u * outputs` to `(u + 1) * outputs` of the weight and the bias belong to unit u."""

    def __init__(self, inputs: int, outputs: int, units: int, gain: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(units * outputs, inputs) * (gain / math.sqrt(max(inputs, 1))))
        self.bias = nn.Parameter(torch.zeros(units * outputs))


class Dense(nn.Module):
    """Maps [B, widths[0]] to [B, units, widths[-1]]. Units share their input and nothing else."""

    def __init__(self, widths: Sequence[int], units: int, activation: str, last_gain: float) -> None:
        super().__init__()
        self.units, self.outputs, self.activation = units, widths[-1], activation
        gains = [math.sqrt(2)] * (len(widths) - 2) + [last_gain]
        self.layers: Any = nn.ModuleList(
            Layer(*pair, units, gain) for pair, gain in zip(pairwise(widths), gains, strict=True)
        )

    def forward(self, inputs: Tensor) -> Tensor:
        first, *rest = self.layers
        activate = activations.IN_TORCH[self.activation]
        flow = functional.linear(inputs, first.weight, first.bias)
        for layer in rest:
            if self.units == 1:
                flow = functional.linear(activate(flow), layer.weight, layer.bias)
            else:
                by_unit = activate(flow).unflatten(1, (self.units, -1))
                weight = layer.weight.unflatten(0, (self.units, -1))
                flow = torch.einsum("bui,uoi->buo", by_unit, weight).flatten(1) + layer.bias
        return flow.view(-1, self.units, self.outputs)

    def suits_numpy(self) -> bool:
        return self.layers[0].weight.is_cpu and (self.units == 1 or len(self.layers) == 1)

    def arrays(self) -> Layers:
        """Views of the parameters."""
        return [(layer.weight.detach().numpy().T, layer.bias.detach().numpy()[None]) for layer in self.layers]

    def frozen(self) -> Frozen | None:
        return Frozen(self.arrays(), self.activation, (-1, self.units, self.outputs)) if self.suits_numpy() else None

    def in_numpy(self, learning: bool = True) -> Pass | None:
        """The same function where NumPy is faster: at these sizes, autograd costs as much as the arithmetic."""
        if not learning and (frozen := self.frozen()):
            return lambda inputs: (frozen(inputs), no_way_back)
        if not self.suits_numpy():
            return None
        adders = [(product_adder(layer.weight), product_adder(layer.bias)) for layer in self.layers]
        *hidden, (last_weight, last_bias) = arrays = self.arrays()
        activate, shape = activations.IN_NUMPY[self.activation], (-1, self.units, self.outputs)

        def forward(inputs: np.ndarray) -> tuple[np.ndarray, Backward]:
            flows, derivatives = [inputs], []
            for weight, bias in hidden:
                flow = flows[-1].dot(weight)
                flow += bias.repeat(len(flow), axis=0) if flow.size <= TILE else bias
                flow, derivative = activate(flow)
                flows.append(flow)
                derivatives.append(derivative)
            result = flows[-1].dot(last_weight)
            result += last_bias

            def backward(slope: np.ndarray) -> None:
                slope = slope.reshape(result.shape)
                ones = _ones(len(slope))  # a product sums columns faster than `sum` does
                for depth in reversed(range(len(adders))):  # what is popped frees its place in the cache
                    to_weight, to_bias = adders[depth]
                    to_weight(slope.T, flows.pop())
                    to_bias(ones, slope)
                    if depth:
                        slope = slope.dot(arrays[depth][0].T)
                        slope *= derivatives.pop()()

            return result.reshape(shape), backward

        return forward
