"""IPPO and MAPPO on stock RLlib PPO, for comparisons."""

from coagent_rllib.stored_names import former_names

__getattr__ = former_names("rllib.baselines.trainer", "BaselineEnv BaselineLearner CentralCritic _filters")
