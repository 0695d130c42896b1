"""What one execution of a model costs."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from coagent_rllib.learning.models.layers.dense import Dense
from coagent_rllib.learning.models.layers.recurrent import Cell

if TYPE_CHECKING:
    from coagent_rllib.learning.models.policy_model import PolicyModel


def multiply_adds(model: "PolicyModel") -> float:
    """Counts those of one unit's dense, linear, convolutional and recurrent layers, with one head. A table has none."""
    blueprint = model.blueprint
    cells = [part for part in model.modules() if isinstance(part, Cell)]
    feeding = {part for cell in cells for part in cell.encoder.modules()}  # and so without heads
    total = float(sum(cell.weight.numel() for cell in cells))

    def count(module: Any, inputs: Any, result: Any) -> None:
        nonlocal total
        if isinstance(module, Dense):
            *hidden, last = (layer.weight.numel() for layer in module.layers)
            total += sum(hidden) + last / (1 if module in feeding else blueprint.heads)
        elif isinstance(module, nn.RNNBase | nn.RNNCellBase):
            total += sum(weight.numel() for weight in module.parameters() if weight.ndim == 2)
        else:
            total += result.numel() * math.prod(module.weight.shape[1:])

    kinds = (Dense, nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.RNNBase, nn.RNNCellBase)
    hooks = [module.register_forward_hook(count) for module in model.modules() if isinstance(module, kinds)]
    try:
        with torch.no_grad():
            if hooks:
                model.body(torch.zeros(1, model.read_width + blueprint.units * blueprint.state_size))
    finally:
        for hook in hooks:
            hook.remove()
    return total / blueprint.units
