"""The fast forms of `Dense`, in NumPy: at these sizes, torch's calls and autograd cost as much as the arithmetic."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from coagent_rllib.learning.models import activations
from coagent_rllib.learning.models.frozen.one_row import Layers, are_small, one_row_pass
from coagent_rllib.learning.models.moments import Standardiser
from coagent_rllib.learning.models.numpy.passes import Backward, backward_unavailable, product_adder

_MANY_ROWS = 24  # on fewer, a call of torch costs more than it saves


class NumpyDense:
    """Runs a batch forward and, with `learning`, backward. Without, it is valid only until the weights change.

    The backward of `inner` layers returns the derivative by their inputs.
    """

    def __init__(self, dense: Any, learning: bool = False, inner: bool = False) -> None:
        self._inner = inner
        self._shape = (-1, dense.units, dense.outputs)
        layers = _views(dense)
        self._adders = [(product_adder(one.weight), product_adder(one.bias)) for one in dense.layers if learning]
        self._plain = self._folded = layers, [activations.IN_NUMPY[name] for name in dense.activations]
        if not learning and set(dense.activations) == {"tanh"} and not activations.OWN_TANH and are_small(layers):
            self._folded = _with_sigmoids(layers), [_sigmoid] * len(dense.activations)
        self.weight, self.bias = self._folded[0][0]  # which give the sums that `from_sums` takes

    def __call__(self, inputs: np.ndarray) -> tuple[np.ndarray, Backward]:
        layers, functions = self._folded if len(inputs) >= _MANY_ROWS else self._plain
        tape: list[Any] = [(inputs, None)]
        result = _onward(_affine(inputs, *layers[0]), layers, functions, tape)
        if not self._adders:
            return result.reshape(self._shape), backward_unavailable

        def backward(gradient: np.ndarray) -> np.ndarray | None:
            gradient = gradient.reshape(result.shape)
            ones = _ones(len(gradient))  # a product sums columns faster than `sum` does
            for (to_weight, to_bias), (weight, _) in zip(self._adders[::-1], layers[::-1], strict=True):
                flow, derivative = tape.pop()  # which frees its place in the cache
                to_weight(gradient.T, flow)
                to_bias(ones, gradient)
                if tape:
                    gradient = gradient.dot(weight.T)
                    gradient *= derivative()
            return gradient.dot(layers[0][0].T) if self._inner else None

        return result.reshape(self._shape), backward

    def from_sums(self, sums: np.ndarray) -> np.ndarray:
        """Goes on from the first layer's sums, which it overwrites."""
        return _onward(sums, *self._folded, []).reshape(self._shape)


def on_one_row(dense: Any, standardiser: Standardiser | None) -> Callable[[np.ndarray], np.ndarray] | None:
    """Maps raw inputs [1, features] in as few calls of NumPy as it takes, or is None if it does not suit the model."""
    if not dense.runs_in_numpy:
        return None
    terms = None if standardiser is None else [term.numpy() for term in standardiser.terms()]
    return one_row_pass(_views(dense), dense.activations, dense.units, terms)


def _onward(flow: np.ndarray, layers: Layers, functions: list[Any], tape: list[Any]) -> np.ndarray:
    """Applies all layers but the first, and notes on `tape` each one's input and the derivative that led to it."""
    for (weight, bias), activate in zip(layers[1:], functions, strict=True):
        tape.append(activate(flow))
        flow = _affine(flow, weight, bias)
    return flow


def _affine(inputs: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    sums = inputs.dot(weight)
    sums += bias
    return sums


def _views(dense: Any) -> Layers:
    return [(layer.weight.detach().numpy().T, layer.bias.detach().numpy()[None]) for layer in dense.layers]


def _with_sigmoids(layers: Layers) -> Layers:
    """Rewrites the layers by tanh(x) = 2 σ(2x) − 1. A sigmoid is one call, where our tanh is five."""
    *hidden, last = layers[0], *((2 * weight, bias - weight.sum(axis=0)) for weight, bias in layers[1:])
    return [*((2 * weight, 2 * bias) for weight, bias in hidden), last]


def _sigmoid(flow: np.ndarray) -> Any:
    torch.from_numpy(flow).sigmoid_()


@lru_cache(maxsize=256)
def _ones(length: int) -> np.ndarray:
    return np.ones(length, np.float32)
