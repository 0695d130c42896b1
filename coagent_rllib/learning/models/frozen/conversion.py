"""Turns models in torch into frozen ones, and back."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from coagent_rllib.learning.models.choosing import ActingModel
from coagent_rllib.learning.models.frozen.model import FrozenModel

if TYPE_CHECKING:
    from coagent_rllib.learning.models.policy_model import PolicyModel


def frozen(model: Any) -> ActingModel:
    """Returns a model that needs no torch, unless it is a user's module."""
    if isinstance(model, FrozenModel) or model.blueprint.model.kind == "custom":
        return model
    arrays = {key: tensor.numpy(force=True).copy() for key, tensor in model.state_dict().items()}
    if (
        "standardiser.version" in arrays
        and not arrays["standardiser.version"]
        and not model.standardiser.observed.any()
    ):
        arrays = {key: array for key, array in arrays.items() if not key.startswith("standardiser.")}  # it does nothing
    return FrozenModel(model.blueprint, model.options, arrays)


def in_torch(name: str, model: Any) -> "PolicyModel":
    if not isinstance(model, FrozenModel):
        return model
    return with_weights(name, model.blueprint, model.options, model.arrays)


def with_weights(name: str, blueprint: Any, options: Any, arrays: Mapping[str, np.ndarray] | None) -> "PolicyModel":
    """Builds a model in torch, from arrays or tensors, or untrained. The caller's random numbers stay as they are."""
    import torch

    from coagent_rllib.learning.models.policy_model import build_model

    with torch.random.fork_rng(devices=[]):
        model = build_model(name, blueprint, options)
    if arrays is not None:
        model.load_state_dict({key: torch.as_tensor(array) for key, array in arrays.items()})
    return model
