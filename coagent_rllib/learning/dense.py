"""Fully connected layers, for one coagent or for a whole population at once."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional


class _Tanh(torch.autograd.Function):
    """In place, through NumPy, whose CPU kernel is about four times as fast as torch's."""

    @staticmethod
    def forward(context: Any, inputs: Tensor) -> Tensor:
        array = inputs.detach().numpy()
        np.tanh(array, out=array)
        context.mark_dirty(inputs)
        context.save_for_backward(inputs)
        return inputs

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return torch.ops.aten.tanh_backward.default(gradients[0], context.saved_tensors[0])


def _tanh(inputs: Tensor) -> Tensor:
    return _Tanh.apply(inputs) if inputs.is_cpu and not torch.compiler.is_compiling() else torch.tanh(inputs)


# Each in torch and in NumPy.
_ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[np.ndarray], np.ndarray]]] = {
    "tanh": (_tanh, np.tanh),
    "relu": (torch.relu_, lambda x: np.maximum(x, 0)),
    "elu": (functional.elu, lambda x: np.maximum(x, 0) + np.expm1(np.minimum(x, 0))),
    "silu": (functional.silu, lambda x: x * (0.5 + 0.5 * np.tanh(0.5 * x))),
}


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
        activate = _ACTIVATIONS[self.activation][0]
        flow = functional.linear(inputs, first.weight, first.bias)
        for layer in rest:
            if self.units == 1:
                flow = functional.linear(activate(flow), layer.weight, layer.bias)
            else:
                by_unit = activate(flow).unflatten(1, (self.units, -1))
                weight = layer.weight.unflatten(0, (self.units, -1))
                flow = torch.einsum("bui,uoi->buo", by_unit, weight).flatten(1) + layer.bias
        return flow.view(-1, self.units, self.outputs)

    def snapshot(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """The same function in NumPy, at today's weights, where that is faster."""
        if not self.layers[0].weight.is_cpu or (self.units > 1 and len(self.layers) > 1):
            return None
        (weight, bias), *rest = [
            (x.weight.detach().numpy().T.copy(), x.bias.detach().numpy().copy()) for x in self.layers
        ]
        activate, shape = _ACTIVATIONS[self.activation][1], (-1, self.units, self.outputs)

        def forward(inputs: np.ndarray) -> np.ndarray:
            flow = inputs @ weight + bias
            for later_weight, later_bias in rest:
                flow = activate(flow) @ later_weight + later_bias
            return flow.reshape(shape)

        return forward
