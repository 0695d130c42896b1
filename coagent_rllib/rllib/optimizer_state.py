"""Restores what an optimiser has accumulated, and leaves its settings to the present config."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from ray.rllib.utils.torch_utils import convert_to_torch_tensor

from coagent_rllib.errors import warn

# A stored state names no class, but these keys tell them apart.
_KIND_MARKS = ("betas", "momentum", "alpha", "rho", "precondition_frequency")


def restore_optimizer_state(optimizer: torch.optim.Optimizer, saved: Mapping[str, Any], name: str) -> None:
    groups = optimizer.state_dict()["param_groups"]
    if any((mark in groups[0]) != (mark in saved["param_groups"][0]) for mark in _KIND_MARKS):
        warn(f"the checkpoint has another type of optimizer for {name!r}. The config's is used, and starts afresh.")
        optimizer.state.clear()
        return
    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    state = {int(index): dict(own) for index, own in saved["state"].items()}
    for index, parameter in enumerate(parameters):
        if groups[0].get("amsgrad") and index in state:
            state[index].setdefault("max_exp_avg_sq", np.copy(state[index]["exp_avg_sq"]))
        if groups[0].get("momentum") and state and "nesterov" in groups[0]:  # fused SGD needs all buffers or none
            state.setdefault(index, {"momentum_buffer": np.zeros(parameter.shape, np.float32)})
    optimizer.load_state_dict({"state": convert_to_torch_tensor(state), "param_groups": groups})
