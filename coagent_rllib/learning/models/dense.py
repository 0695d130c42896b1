"""Fully connected layers, for one coagent or for a whole population at once."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from coagent_rllib.learning.models import activations
from coagent_rllib.learning.models.passes import Backward, Pass, add_gradient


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

    def arrays(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Views of each weight, [inputs, outputs], and bias, [1, outputs]: a single row needs no broadcast."""
        return [(layer.weight.detach().numpy().T, layer.bias.detach().numpy()[None]) for layer in self.layers]

    def forward_only(self, from_sums: bool = False) -> Callable[[np.ndarray], np.ndarray] | None:
        """`in_numpy` with no way back. With `from_sums` it takes the first layer's sums, and overwrites them."""
        if not self.suits_numpy():
            return None
        (first_weight, first_bias), *rest = self.arrays()
        activate, shape = activations.IN_NUMPY[self.activation], (-1, self.units, self.outputs)

        def forward(flow: np.ndarray) -> np.ndarray:
            if not from_sums:
                flow = flow.dot(first_weight)
                flow += first_bias
            for weight, bias in rest:
                flow = activate(flow)[0].dot(weight)
                flow += bias
            return flow.reshape(shape)

        return forward

    def in_numpy(self) -> Pass | None:
        """The same function where NumPy is faster: at these sizes, autograd costs as much as the arithmetic."""
        if not self.suits_numpy():
            return None
        parameters = [(layer.weight, layer.bias) for layer in self.layers]
        *hidden, (last_weight, last_bias) = arrays = self.arrays()
        activate, shape = activations.IN_NUMPY[self.activation], (-1, self.units, self.outputs)

        def forward(inputs: np.ndarray) -> tuple[np.ndarray, Backward]:
            flows, derivatives = [inputs], []
            for weight, bias in hidden:
                flow = flows[-1].dot(weight)
                flow += bias
                flow, derivative = activate(flow)
                flows.append(flow)
                derivatives.append(derivative)
            result = flows[-1].dot(last_weight)
            result += last_bias

            def backward(slope: np.ndarray) -> None:
                slope = slope.reshape(result.shape)
                ones = _ones(len(slope))  # a product sums columns faster than `sum` does
                for depth in reversed(range(len(parameters))):  # what is popped frees its place in the cache
                    add_gradient(parameters[depth][0], slope.T.dot(flows.pop()))
                    add_gradient(parameters[depth][1], ones.dot(slope))
                    if depth:
                        slope = slope.dot(arrays[depth][0].T)
                        slope *= derivatives.pop()()

            return result.reshape(shape), backward

        return forward
