"""Each activation in torch, and in NumPy with its derivative. The NumPy forms may overwrite their argument."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

Activated = tuple[np.ndarray, Callable[[], np.ndarray]]

# NumPy's tanh is the fastest with AVX-512. Without it, 2σ(2x) − 1 by torch's sigmoid is.
_OWN_TANH = torch.backends.cpu.get_cpu_capability() == "AVX512"


def _sigmoid(flow: np.ndarray) -> np.ndarray:
    torch.from_numpy(flow).sigmoid_()
    return flow


def _tanh(flow: np.ndarray) -> Activated:
    if _OWN_TANH or len(flow) == 1:  # one row is not worth the way to torch
        np.tanh(flow, out=flow)
    else:
        flow += flow
        _sigmoid(flow)
        flow += flow
        flow -= 1

    def derivative() -> np.ndarray:
        squares = np.square(flow)
        return np.subtract(1, squares, out=squares)

    return flow, derivative


def _relu(flow: np.ndarray) -> Activated:
    torch.from_numpy(flow).relu_()
    return flow, lambda: flow > 0


def _elu(flow: np.ndarray) -> Activated:
    functional.elu_(torch.from_numpy(flow))
    return flow, lambda: np.minimum(flow, 0) + 1


def _silu(flow: np.ndarray) -> Activated:
    gate = _sigmoid(flow.copy())
    flow *= gate
    return flow, lambda: gate + flow * (1 - gate)


IN_NUMPY: dict[str, Callable[[np.ndarray], Activated]] = {"tanh": _tanh, "relu": _relu, "elu": _elu, "silu": _silu}
IN_TORCH: dict[str, Callable[[Tensor], Tensor]] = {
    "tanh": torch.tanh,
    "relu": torch.relu_,
    "elu": functional.elu,
    "silu": functional.silu,
}
