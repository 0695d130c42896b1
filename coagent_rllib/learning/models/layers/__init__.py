"""The torch modules of which models are made. They are the reference for the NumPy forms."""

from coagent_rllib.stored_names import former_names

__getattr__ = former_names("learning.models.layers.assembly", "PerUnit")
