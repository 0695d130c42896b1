"""The RLlib plugin. Importing it registers "CoagentPPO" and "CoagentPG" with Ray Tune."""

from ray.tune.registry import register_trainable

from coagent_rllib.rllib.algorithm import CoagentPG, CoagentPPO
from coagent_rllib.rllib.config import CoagentPGConfig, CoagentPPOConfig, with_coagents
from coagent_rllib.rllib.learner import CoagentLearner
from coagent_rllib.rllib.local import start_local_ray
from coagent_rllib.rllib.modules import module_spec
from coagent_rllib.rllib.runners.callback import ExecutionMaskCallback
from coagent_rllib.rllib.runners.env import CoagentEnv
from coagent_rllib.rllib.runners.mapping import policy_mapping
from coagent_rllib.rllib.runners.turns import TurnsRunner
from coagent_rllib.rllib.stored_names import keep_importable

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

keep_importable()
register_trainable("CoagentPPO", CoagentPPO)
register_trainable("CoagentPG", CoagentPG)
