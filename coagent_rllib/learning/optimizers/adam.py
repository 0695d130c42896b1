"""Adam, with less of torch's overhead."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks


def eager(kind: Any) -> Any:
    """Strips an optimiser of its guards against torch.compile, which take over a second to import."""
    methods = {name: inspect.unwrap(getattr(kind, name)) for name in _GUARDED}
    return type(kind.__name__, (kind,), {**methods, "step": torch.no_grad()(inspect.unwrap(kind.step))})


_GUARDED = ("add_param_group", "state_dict", "load_state_dict", "zero_grad")
_UNUSUAL = ("weight_decay", "amsgrad", "maximize", "capturable", "differentiable")
_ONE = np.array(1, np.float32)


def has_hooks(optimizer: Any) -> bool:
    own = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
    return bool(own or _global_optimizer_pre_hooks or _global_optimizer_post_hooks)


class _Kept(NamedTuple):
    """The kernel's arguments that outlast a step."""

    places: list[int]  # of the parameters in memory
    weights: list[Tensor]  # detached, which spares each step a `no_grad`
    means: list[Tensor]
    squares: list[Tensor]
    steps: list[Tensor]  # views of `counts`
    counts: np.ndarray


class Adam(eager(torch.optim.Adam)):  # type: ignore[misc]
    """Calls torch's fused kernel directly where it can. The way there takes five times as long as a small step."""

    _kept: _Kept | None = None

    def step(self, closure: Any = None) -> Any:
        group = self.param_groups[0]
        parameters = group["params"]
        kept = self._kept
        gradients = [gradient for parameter in parameters if (gradient := parameter.grad) is not None]
        if closure or len(gradients) < len(parameters) or not self._is_plain(group):
            return torch.optim.Optimizer.profile_hook_step(super().step.__func__)(self, closure)
        places = list(map(Tensor.data_ptr, parameters))
        # Weights or a state may have been loaded.
        if kept is None or places != kept.places or self.state[parameters[0]]["step"] is not kept.steps[0]:
            kept = self._kept = self._gathered(parameters, places)
        np.add(kept.counts, _ONE, out=kept.counts)
        first, second = group["betas"]
        torch._fused_adam_(
            kept.weights,
            gradients,
            kept.means,
            kept.squares,
            [],
            kept.steps,
            lr=group["lr"],
            beta1=first,
            beta2=second,
            eps=group["eps"],
            weight_decay=0.0,
            amsgrad=False,
            maximize=False,
        )
        return None

    step.hooked = True  # type: ignore[attr-defined]  # or torch would wrap it

    def _is_plain(self, group: Mapping[str, Any]) -> bool:
        hooks = has_hooks(self)
        started = len(self.param_groups) == 1 and len(self.state) == len(group["params"])
        return started and group["fused"] and group["params"][0].is_cpu and not (hooks or any(map(group.get, _UNUSUAL)))

    def _gathered(self, parameters: list[Tensor], places: list[int]) -> _Kept:
        states = [self.state[parameter] for parameter in parameters]
        counts = np.array([float(state["step"]) for state in states], np.float32)
        for state, count in zip(states, torch.from_numpy(counts), strict=True):
            state["step"] = count
        means, squares, steps = ([state[key] for state in states] for key in ("exp_avg", "exp_avg_sq", "step"))
        return _Kept(places, [parameter.detach() for parameter in parameters], means, squares, steps, counts)
