"""Dense layers whose weights stand still, so that they can be rearranged once for a faster forward pass."""

from collections.abc import Callable

import numpy as np
import torch

from coagent_rllib.learning.models import activations

Layers = list[tuple[np.ndarray, np.ndarray]]  # each weight, [inputs, outputs], and bias, [1, outputs]

# NumPy adds arrays of one shape three times as fast as it broadcasts, so a bias is repeated up to this many numbers.
TILE = 2**15
_SMALL = 2**14  # weights in a layer
_MANY_ROWS = 24  # on fewer, the calls of torch and of a tile cost more than they save


class Frozen:
    """Valid until the weights next change. `weight` and `bias` give the sums that `from_sums` takes."""

    def __init__(self, layers: Layers, activation: str, shape: tuple[int, ...]) -> None:
        self._plain, self._plain_activate = layers, activations.IN_NUMPY[activation]
        self._activate: Callable[[np.ndarray], object] = self._plain_activate
        if activation == "tanh" and not activations.OWN_TANH and len(layers) > 1 and are_small(layers):
            layers, self._activate = _with_sigmoids(layers), _sigmoid
        (self.weight, self.bias), self._shape = layers[0], shape
        self._first, *self._rest = (_affine(*layer) for layer in layers)

    def __call__(self, flow: np.ndarray) -> np.ndarray:
        if len(flow) >= _MANY_ROWS:
            return self.from_sums(self._first(flow))
        for depth, (weight, bias) in enumerate(self._plain):
            flow = (self._plain_activate(flow)[0] if depth else flow).dot(weight)
            flow += bias
        return flow.reshape(self._shape)

    def from_sums(self, flow: np.ndarray) -> np.ndarray:
        """Overwrites its argument."""
        for layer in self._rest:
            self._activate(flow)
            flow = layer(flow)
        return flow.reshape(self._shape)


def are_small(layers: Layers) -> bool:
    """Whether a rearranged copy pays. In larger layers the products are the cost."""
    return all(weight.size <= _SMALL for weight, _ in layers)


def _with_sigmoids(layers: Layers) -> Layers:
    """The same function, since tanh(x) = 2 σ(2x) − 1. A sigmoid is one call, where our tanh is five."""
    first, *rest = layers
    *hidden, last = first, *((2 * weight, bias - weight.sum(axis=0)) for weight, bias in rest)
    return [*((2 * weight, 2 * bias) for weight, bias in hidden), last]


def _sigmoid(flow: np.ndarray) -> None:
    torch.from_numpy(flow).sigmoid_()


def _affine(weight: np.ndarray, bias: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    tile = bias

    def apply(inputs: np.ndarray) -> np.ndarray:
        nonlocal tile
        sums, rows = inputs.dot(weight), len(inputs)
        if rows > len(tile) and sums.size <= TILE:
            tile = bias.repeat(rows, axis=0)
        sums += bias if rows > len(tile) else tile[:rows]
        return sums

    return apply
