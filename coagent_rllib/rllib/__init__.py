"""The RLlib plugin. Importing it registers "CoagentPPO" and "CoagentPG" with Ray Tune."""

import pyarrow  # noqa: F401  (if it does not suit NumPy it says so, where Ray would blame a missing package)
from ray.tune.registry import register_trainable

from coagent_rllib.rllib.algorithm import CoagentPG, CoagentPPO
from coagent_rllib.rllib.compat.versions import open_numpy_2_pickles
from coagent_rllib.rllib.config import CoagentPGConfig, CoagentPPOConfig, with_coagents
from coagent_rllib.rllib.learner import CoagentLearner
from coagent_rllib.rllib.local import start_local_ray
from coagent_rllib.rllib.modules import module_spec
from coagent_rllib.rllib.turns.callback import ExecutionMaskCallback
from coagent_rllib.rllib.turns.env import CoagentEnv
from coagent_rllib.rllib.turns.mapping import policy_mapping
from coagent_rllib.rllib.turns.runner import TurnsRunner

__all__ = [
    "CoagentEnv",
    "CoagentLearner",
    "CoagentPG",
    "CoagentPGConfig",
    "CoagentPPO",
    "CoagentPPOConfig",
    "ExecutionMaskCallback",
    "TurnsRunner",
    "module_spec",
    "policy_mapping",
    "start_local_ray",
    "with_coagents",
]

open_numpy_2_pickles()
register_trainable("CoagentPPO", CoagentPPO)
register_trainable("CoagentPG", CoagentPG)
