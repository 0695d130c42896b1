"""What one execution of a model costs."""

import math
from typing import Any

import torch
from torch import nn

from coagent_rllib.learning.models.dense import Dense
from coagent_rllib.learning.models.policy_model import PolicyModel


def multiply_adds(model: PolicyModel) -> float:
    """Counts those of one unit's dense, linear and convolutional layers, with one head. A table has none."""
    total = 0.0

    def count(module: Any, inputs: Any, result: Any) -> None:
        nonlocal total
        if isinstance(module, Dense):
            *hidden, last = (layer.weight.numel() for layer in module.layers)
            total += sum(hidden) + last / model.blueprint.heads
        else:
            total += result.numel() * math.prod(module.weight.shape[1:])

    kinds = (Dense, nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
    hooks = [module.register_forward_hook(count) for module in model.modules() if isinstance(module, kinds)]
    try:
        with torch.no_grad():
            if hooks:
                model.body(torch.zeros(1, model.blueprint.width))
    finally:
        for hook in hooks:
            hook.remove()
    return total / model.blueprint.units
