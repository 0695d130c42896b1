"""What maps inputs to logits."""

from coagent_rllib.learning.models.policy_model import ModelOptions, PolicyModel, build_models, chooser

__all__ = ["ModelOptions", "PolicyModel", "build_models", "chooser"]  # version 1 checkpoints name ModelOptions here
