"""Each activation in torch, and in NumPy with its derivative.

A NumPy form adds the layer's bias too. It overwrites its argument, and its derivative may overwrite its result.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

Activated = tuple[np.ndarray, Callable[[], np.ndarray]]

# NumPy's tanh is the fastest with AVX-512. Without it, 1 − 2 / (1 + 2^(x · _BASE_TWO)) by torch's exp2 is.
_OWN_TANH = torch.backends.cpu.get_cpu_capability() == "AVX512"
_BASE_TWO = 2 / math.log(2)
_FEW_ROWS = 80  # fewer are not worth the way to torch


def _tanh(flow: np.ndarray, bias: np.ndarray) -> Activated:
    if _OWN_TANH or len(flow) < _FEW_ROWS:
        flow += bias
        np.tanh(flow, out=flow)
    else:
        sums = torch.from_numpy(flow)
        torch.add(torch.from_numpy(bias * _BASE_TWO), sums, alpha=_BASE_TWO, out=sums).exp2_()
        flow += 1
        np.subtract(1, np.divide(2, flow, out=flow), out=flow)
    return flow, lambda: np.subtract(1, np.square(flow, out=flow), out=flow)


def _relu(flow: np.ndarray, bias: np.ndarray) -> Activated:
    flow += bias
    torch.from_numpy(flow).relu_()
    return flow, lambda: flow > 0


def _elu(flow: np.ndarray, bias: np.ndarray) -> Activated:
    flow += bias
    functional.elu_(torch.from_numpy(flow))
    return flow, lambda: np.minimum(flow, 0) + 1


def _silu(flow: np.ndarray, bias: np.ndarray) -> Activated:
    flow += bias
    gate = torch.from_numpy(flow).sigmoid().numpy()
    flow *= gate
    return flow, lambda: gate + flow * (1 - gate)


IN_NUMPY: dict[str, Callable[[np.ndarray, np.ndarray], Activated]] = {
    "tanh": _tanh,
    "relu": _relu,
    "elu": _elu,
    "silu": _silu,
}
IN_TORCH: dict[str, Callable[[Tensor], Tensor]] = {
    "tanh": torch.tanh,
    "relu": torch.relu_,
    "elu": functional.elu,
    "silu": functional.silu,
}
