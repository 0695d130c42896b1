"""A model as the sampler and the losses call it: NumPy in, NumPy out, and a way back for the gradient."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

Backward = Callable[[np.ndarray], Any]  # takes a loss's derivative by the result, and adds to each `.grad`, once
Pass = Callable[..., tuple[np.ndarray, Backward]]  # takes rows and, for a recurrent model, perhaps their layout

_CHUNK = 512  # rows that stay in the cache


class Layout(NamedTuple):
    """Says how rows form sequences: first come the first rows of all, longest sequence first, then the second rows."""

    counts: list[int]  # of the sequences that have a first row, a second, and so on
    executed: np.ndarray | None = None  # [rows, units], where some units of a population hold

    def steps(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise(accumulate(self.counts, initial=0))]


def runs_in_numpy(body: nn.Module) -> bool:
    """Says whether a body has a NumPy form, for its settings and on its device."""
    return getattr(body, "runs_in_numpy", False)


def numpy_form(body: Any, learning: bool = False) -> Any:
    """Returns the `Pass` that a body supplies, or None if it runs only in torch."""
    return body.numpy_form(learning) if runs_in_numpy(body) else None


def device_of(module: nn.Module) -> torch.device:
    return next((parameter.device for parameter in module.parameters()), torch.device("cpu"))


def add_gradient(parameter: Tensor, gradient: np.ndarray) -> None:
    if parameter.requires_grad:
        found = torch.from_numpy(gradient)
        parameter.grad = found if parameter.grad is None else parameter.grad + found


def product_adder(parameter: Tensor) -> Callable[[np.ndarray, np.ndarray], None]:
    """Makes a function that adds a product to `.grad`. Once that is cleared, its memory is used again."""
    tensor = torch.empty(parameter.shape, dtype=parameter.dtype)
    array = tensor.numpy()

    def add(left: np.ndarray, right: np.ndarray) -> None:
        if parameter.grad is not None:
            add_gradient(parameter, left.dot(right))
        elif parameter.requires_grad:
            left.dot(right, array)
            parameter.grad = tensor

    return add


def backward_unavailable(gradient: np.ndarray) -> None:
    raise RuntimeError("this pass was not made for learning.")


def through_torch(function: Callable[..., Tensor], device: torch.device, learning: bool) -> Pass:
    """Makes a pass of any module on any device. Only with `learning` does it have a backward."""

    def forward(inputs: np.ndarray, *layout: Any) -> tuple[np.ndarray, Backward]:
        with torch.set_grad_enabled(learning):
            result = function(torch.as_tensor(inputs, device=device), *layout)

        def backward(gradient: np.ndarray) -> None:
            if result.requires_grad:  # a user's module may be frozen
                result.backward(torch.as_tensor(gradient, device=device))

        return result.detach().cpu().numpy(), backward

    return forward


def results_of(forward: Pass, inputs: np.ndarray) -> np.ndarray:
    starts = range(0, max(1, len(inputs)), _CHUNK)
    return np.concatenate([forward(inputs[start : start + _CHUNK])[0] for start in starts])
