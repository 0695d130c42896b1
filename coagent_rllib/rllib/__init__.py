"""The RLlib plugin. Importing it registers "CoagentPPO" and "CoagentPG" with Ray Tune."""

from ray.tune.registry import register_trainable

from coagent_rllib.rllib.algorithm import CoagentPG, CoagentPPO
from coagent_rllib.rllib.callback import ExecutionMaskCallback
from coagent_rllib.rllib.config import CoagentPGConfig, CoagentPPOConfig, with_coagents
from coagent_rllib.rllib.env import CoagentEnv
from coagent_rllib.rllib.learner import CoagentLearner
from coagent_rllib.rllib.local import start_local_ray
from coagent_rllib.rllib.mapping import policy_mapping
from coagent_rllib.rllib.modules import module_spec
from coagent_rllib.rllib.turns_runner import TurnsRunner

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

register_trainable("CoagentPPO", CoagentPPO)
register_trainable("CoagentPG", CoagentPG)
