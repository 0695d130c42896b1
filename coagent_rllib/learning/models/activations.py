"""Each activation in torch, and the common ones in NumPy with their derivatives.

A NumPy form overwrites its argument, and its derivative may overwrite its result.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from coagent_rllib.network.model import ACTIVATIONS

Activated = tuple[np.ndarray, Callable[[], np.ndarray]]

# NumPy's tanh is the fastest with AVX-512. Without it, 1 − 2 / (1 + 2^(x · _BASE_TWO)) by torch's exp2 is.
OWN_TANH = torch.backends.cpu.get_cpu_capability() == "AVX512"
# NumPy reads these faster than Python's numbers.
_ONE, _TWO, _BASE_TWO = (np.array(number, np.float32) for number in (1, 2, 2 / math.log(2)))
_FEW_ROWS = 48  # fewer are not worth the way to torch


def _tanh(flow: np.ndarray) -> Activated:
    if OWN_TANH or len(flow) < _FEW_ROWS:
        np.tanh(flow, out=flow)
    else:
        flow *= _BASE_TWO
        torch.from_numpy(flow).exp2_()
        flow += _ONE
        np.subtract(_ONE, np.divide(_TWO, flow, out=flow), out=flow)
    return flow, lambda: np.subtract(_ONE, np.square(flow, out=flow), out=flow)


def _relu(flow: np.ndarray) -> Activated:
    torch.from_numpy(flow).relu_()
    return flow, lambda: flow > 0


def _elu(flow: np.ndarray) -> Activated:
    functional.elu_(torch.from_numpy(flow))
    return flow, lambda: np.minimum(flow, 0) + 1


def _silu(flow: np.ndarray) -> Activated:
    gate = torch.from_numpy(flow).sigmoid().numpy()
    flow *= gate
    return flow, lambda: gate + flow * (1 - gate)


IN_NUMPY: dict[str, Callable[[np.ndarray], Activated]] = {
    "tanh": _tanh,
    "relu": _relu,
    "elu": _elu,
    "silu": _silu,
    "linear": lambda flow: (flow, lambda: _ONE),
}
IN_TORCH: dict[str, Callable[[Tensor], Tensor]] = {
    "tanh": torch.tanh,
    "relu": torch.relu_,
    "elu": functional.elu,
    "silu": functional.silu,
    "linear": nn.Identity(),
    "softmax": partial(torch.softmax, dim=1),  # over a layer's neurons, or a map's channels
    **{name: getattr(nn, name)() for name in ACTIVATIONS if not name.islower()},
}


class Activation(nn.Module):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def forward(self, flow: Tensor) -> Tensor:
        return IN_TORCH[self.name](flow)
