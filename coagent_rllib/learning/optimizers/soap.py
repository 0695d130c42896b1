"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each layer's gradient moments.

With G the gradient of a layer's weight, whose last column is its bias, L and R running means of G Gᵀ and Gᵀ G, and
Q_L and Q_R their eigenvectors,

    step = Q_L · adam(Q_Lᵀ G Q_R) · Q_Rᵀ

Correlated inputs make Adam creep along the directions in which they vary little. In this basis it does not.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from coagent_rllib.parsing import values

_SIDES = ("left", "right")


class Soap(torch.optim.Optimizer):
    """Leaves unrotated a side that is longer than `max_precond_dim`.

    A parameter that is no layer, such as a Gaussian's spread or a table, takes Adam's step times `vector_lr_scale`.
    """

    def __init__(
        self,
        params: Any,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        precondition_frequency: int = 40,
        max_precond_dim: int = 256,
        vector_lr_scale: float = 0.4,
    ) -> None:
        if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas must be two numbers from 0 to below 1, but is {betas}.")
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": values.number(eps, "eps", 1e-15),
            "precondition_frequency": values.whole(precondition_frequency, "precondition_frequency", 1),
            "max_precond_dim": values.whole(max_precond_dim, "max_precond_dim", 0),
            "vector_lr_scale": values.number(vector_lr_scale, "vector_lr_scale", 0),
        }
        super().__init__(params, defaults)

    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for weight, bias in _layers(group["params"]):
                self._step_layer(weight, bias, group)
        return loss

    def _step_layer(self, weight: Any, bias: Any, group: Mapping[str, Any]) -> None:
        gradient = weight.grad.reshape(len(weight) if weight.ndim else 1, -1)
        if bias is not None:
            gradient = torch.cat([gradient, bias.grad[:, None]], 1)
        is_layer = bias is not None or min(gradient.shape) > 1
        state = self.state[weight]
        if not state or state["exp_avg"].shape != gradient.shape:
            state = self.state[weight] = _first_state(gradient, group["max_precond_dim"] if is_layer else 0)
        first, second = group["betas"]
        state["count"] += 1
        count = int(state["count"])

        if "left" in state:
            state["left"].addmm_(gradient, gradient.T, beta=second, alpha=1 - second)
        if "right" in state:
            state["right"].addmm_(gradient.T, gradient, beta=second, alpha=1 - second)
        if count % group["precondition_frequency"] == 0:
            _change_basis(state)

        if "left" in state:
            gradient = state["left_basis"].T.mm(gradient)
        if "right" in state:
            gradient = gradient.mm(state["right_basis"])
        mean = state["exp_avg"].lerp_(gradient, 1 - first)
        square = state["exp_avg_sq"].lerp_(gradient * gradient, 1 - second)
        correction = (1 - second**count) ** 0.5
        direction = square.add((group["eps"] * correction) ** 2).rsqrt_().mul_(mean)  # far quicker than torch's sqrt
        if "left" in state:
            direction = state["left_basis"].mm(direction)
        if "right" in state:
            direction = direction.mm(state["right_basis"].T)

        rate = group["lr"] * correction / (1 - first**count) * (1 if is_layer else group["vector_lr_scale"])
        if bias is not None:
            bias.sub_(direction[:, -1], alpha=rate)
            direction = direction[:, :-1]
        weight.sub_(direction.reshape(weight.shape), alpha=rate)


def _layers(parameters: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Yields each parameter that has a gradient, with the next one if that is its bias."""
    bias = None
    for own, following in pairwise([*parameters, None]):
        if own is None or own is bias or own.grad is None:
            continue
        fits = following is not None and following.grad is not None and following.shape == own.shape[:1]
        bias = following if fits and own.ndim > 1 else None
        yield own, bias


def _first_state(gradient: Tensor, longest: int) -> dict[str, Any]:
    state = {"count": 0, "exp_avg": torch.zeros_like(gradient), "exp_avg_sq": torch.zeros_like(gradient)}
    for side, size in zip(_SIDES, gradient.shape, strict=True):
        if 1 < size <= longest:
            state[side] = gradient.new_zeros(size, size)
            state[f"{side}_basis"] = torch.eye(size, dtype=gradient.dtype, device=gradient.device)
    return state


def _change_basis(state: dict[str, Any]) -> None:
    """Takes the moments' present eigenvectors, and carries Adam's own moments over to them."""
    for side in _SIDES:
        # A gradient that is not finite gets its own error, which names the module.
        if side not in state or not state[side].isfinite().all():
            continue
        basis = torch.linalg.eigh(state[side].double()).eigenvectors.to(state[side].dtype).contiguous()
        turn = state[f"{side}_basis"].T @ basis
        state[f"{side}_basis"] = basis
        for key, change in (("exp_avg", turn), ("exp_avg_sq", turn.square())):
            state[key] = change.T @ state[key] if side == "left" else state[key] @ change
