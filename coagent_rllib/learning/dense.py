"""Fully connected layers, for one coagent or for a whole population at once."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "tanh": torch.tanh,
    "relu": torch.relu_,
    "elu": functional.elu,
    "silu": functional.silu,
}


def _activate(flow: np.ndarray, activation: str) -> np.ndarray:
    """May overwrite `flow`."""
    if activation != "tanh":
        return _ACTIVATIONS[activation](torch.from_numpy(flow)).numpy()
    # As 2σ(2x) − 1: on a CPU, torch's sigmoid is several times as fast as its own tanh, and often than NumPy's.
    flow += flow
    torch.from_numpy(flow).sigmoid_()
    flow += flow
    flow -= 1
    return flow


class _TanhLayers(torch.autograd.Function):
    """A whole tanh MLP on the CPU as one node. At these sizes, a node for each operation costs as much as the sums."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, *parameters: Tensor) -> Tensor:
        arrays = [parameter.detach().numpy() for parameter in parameters]
        context.weights, context.flows = arrays[::2], [inputs.detach().numpy()]
        for weight, bias in zip(arrays[:-2:2], arrays[1::2], strict=False):
            flow = np.dot(context.flows[-1], weight.T)
            flow += bias
            context.flows.append(_activate(flow, "tanh"))
        return torch.from_numpy(np.dot(context.flows[-1], arrays[-2].T) + arrays[-1])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        slope, found = np.ascontiguousarray(given[0].numpy()), list[np.ndarray]()
        ones = np.ones(len(slope), slope.dtype)  # a product sums columns faster than `sum` does
        for depth in reversed(range(len(context.weights))):
            flow = context.flows[depth]
            found += [np.dot(ones, slope), np.dot(slope.T, flow)]
            if depth or context.needs_input_grad[0]:
                slope = np.dot(slope, context.weights[depth])
            if depth:
                view = torch.from_numpy(slope)
                torch.ops.aten.tanh_backward.grad_input(view, torch.from_numpy(flow), grad_input=view)
        return torch.from_numpy(slope) if context.needs_input_grad[0] else None, *map(torch.from_numpy, found[::-1])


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
        if rest and (self.units, self.activation) == (1, "tanh") and inputs.is_cpu:
            parameters = [parameter for layer in (first, *rest) for parameter in (layer.weight, layer.bias)]
            return _TanhLayers.apply(inputs, *parameters).unsqueeze(1)
        activate = _ACTIVATIONS[self.activation]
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
        activation, shape = self.activation, (-1, self.units, self.outputs)

        def forward(inputs: np.ndarray) -> np.ndarray:
            flow = np.dot(inputs, weight) + bias
            for later_weight, later_bias in rest:
                flow = np.dot(_activate(flow, activation), later_weight) + later_bias
            return flow.reshape(shape)

        return forward
