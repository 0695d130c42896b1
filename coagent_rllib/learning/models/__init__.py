"""What maps inputs to logits. `frozen/` and what it imports need no torch."""

from typing import TYPE_CHECKING

from coagent_rllib.learning.models.choosing import chooser
from coagent_rllib.learning.models.options import ModelOptions
from coagent_rllib.stored_names import former_names

if TYPE_CHECKING:
    from coagent_rllib.learning.models.policy_model import PolicyModel, build_models

__all__ = ["ModelOptions", "PolicyModel", "build_models", "chooser"]  # version 1 checkpoints name ModelOptions here
__getattr__ = former_names("learning.models.policy_model", "PolicyModel build_models")  # which load torch
