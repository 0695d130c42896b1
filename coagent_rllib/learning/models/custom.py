"""A user's own torch module or RLModule as a coagent's model."""

import copy
import dataclasses
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor, nn

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.blueprint import Blueprint


class Custom(nn.Module):
    """Maps [B, features] to [B, 1, outputs]. RLModules are known by their methods, so Ray is not imported."""

    def __init__(self, blueprint: Blueprint, outputs: int) -> None:
        super().__init__()
        self.module = _build(blueprint, outputs)
        self.speaks_rllib = hasattr(self.module, "forward_train")
        if self.speaks_rllib and self.module.is_stateful():
            raise CoagentError("its RLModule is recurrent. Give the network memory with an input such as 'NAME@prev'.")
        expected = f"its module must map [B, {blueprint.width}] to [B, {outputs}]"
        try:
            with torch.no_grad():
                shape = tuple(self(torch.zeros(2, blueprint.width))[:, 0].shape)
        except (RuntimeError, KeyError, TypeError) as error:
            raise CoagentError(f"{expected}, but failed: {error}") from error
        if shape != (2, outputs):
            raise CoagentError(f"{expected}, but gave {list(shape)} for B = 2.")

    def forward(self, inputs: Tensor) -> Tensor:
        if self.speaks_rllib:
            return self.module.forward_train({"obs": inputs})["action_dist_inputs"][:, None]
        # Dropout and batch statistics would score an output by another distribution than drew it.
        return self.module.eval()(inputs)[:, None]


def _build(blueprint: Blueprint, outputs: int) -> Any:
    given = blueprint.model.custom
    spaces: dict[str, Any] = {
        "observation_space": Box(-np.inf, np.inf, (blueprint.width,)),
        "action_space": blueprint.output.space,
    }
    if isinstance(given, nn.Module):
        module = copy.deepcopy(given)
    elif hasattr(given, "module_class"):
        module = dataclasses.replace(given, **spaces).build()
    elif hasattr(given, "forward_train"):
        module = given(**spaces, model_config={})
    else:
        module = given(blueprint.width, outputs)
    if not isinstance(module, nn.Module):
        raise CoagentError(f"its model function must return a torch module, but returned {brief(module)}.")
    return module
