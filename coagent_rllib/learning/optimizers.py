"""The optimisers that the `optimizer` setting can name."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch

from coagent_rllib.errors import CoagentError, located
from coagent_rllib.network import values

_KINDS: dict[str, Any] = {"adam": torch.optim.Adam, "sgd": torch.optim.SGD}


def make_optimizer(parameters: list[torch.nn.Parameter], settings: Mapping[str, Any]) -> torch.optim.Optimizer:
    """`settings` holds `type` and that torch optimiser's own arguments."""
    with located("optimizer", label="optimizer"):
        kind = values.choice(settings.get("type", "adam"), "type", _KINDS)
        known = {"type", *inspect.signature(_KINDS[kind]).parameters} - {"params", "lr"}
        arguments = {
            key: value for key, value in values.mapping(settings, kind, sorted(known)).items() if key != "type"
        }
        try:
            return _KINDS[kind](parameters, **{"fused": True, **arguments})
        except (TypeError, ValueError, RuntimeError) as error:
            raise CoagentError(str(error)) from None
