"""Builds an optimiser from the `optimizer` setting."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch

from coagent_rllib.errors import CoagentError, located
from coagent_rllib.learning.optimizers.adam import Adam, eager, has_hooks
from coagent_rllib.learning.optimizers.soap import Soap
from coagent_rllib.parsing import values

_KINDS = {"adam": Adam, "sgd": eager(torch.optim.SGD), "soap": eager(Soap)}


def runs_users_code(optimizer: torch.optim.Optimizer) -> bool:
    return type(optimizer) not in _KINDS.values() or has_hooks(optimizer)


def make_optimizer(parameters: list[torch.nn.Parameter], settings: Mapping[str, Any]) -> torch.optim.Optimizer:
    """Builds an optimiser. `settings` holds `type` and that optimiser's own arguments."""
    with located("optimizer", label="optimizer"):
        kind = values.choice(settings.get("type", "adam"), "type", _KINDS)
        known = {"type", *inspect.signature(_KINDS[kind]).parameters} - {"params", "lr"}
        arguments = {
            key: value for key, value in values.mapping(settings, kind, sorted(known)).items() if key != "type"
        }
        try:
            if "betas" in arguments:  # torch wants two floats, where a file may have [0, 0.99]
                arguments["betas"] = tuple(values.number(b, "betas") for b in values.items(arguments["betas"], "betas"))
            if "fused" in known:  # torch refuses it beside either of these
                arguments.setdefault("fused", not (arguments.get("foreach") or arguments.get("differentiable")))
            return _KINDS[kind](parameters, **arguments)
        except (TypeError, ValueError, RuntimeError) as error:
            raise CoagentError(str(error)) from None
