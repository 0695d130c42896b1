"""The optimisers that the `optimizer` setting can name."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch

from coagent_rllib.errors import CoagentError, located
from coagent_rllib.network import values


def _eager(kind: Any) -> Any:
    """The same optimiser without its guards against torch.compile, which take over a second to import."""
    methods = {name: inspect.unwrap(getattr(kind, name)) for name in _GUARDED}
    return type(kind.__name__, (kind,), {**methods, "step": torch.no_grad()(inspect.unwrap(kind.step))})


_GUARDED = ("add_param_group", "state_dict", "load_state_dict", "zero_grad")
_KINDS = {"adam": _eager(torch.optim.Adam), "sgd": _eager(torch.optim.SGD)}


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
