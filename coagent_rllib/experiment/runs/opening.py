"""Finds the policy that a command is to run, and its env."""

from collections.abc import Sequence
from pathlib import Path

from coagent_rllib.errors import warn
from coagent_rllib.experiment.files import catalogue
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.latency_override import retimed
from coagent_rllib.experiment.runs.trained_env import TrainedEnv
from coagent_rllib.policy.trained import CoagentPolicy


def open_policy(path: Path, overrides: Sequence[str]) -> tuple[CoagentPolicy, TrainedEnv]:
    """Loads a stored policy, or makes an untrained one for an experiment's file."""
    if path.is_file() or (not path.exists() and path.name.removesuffix(".yaml") in catalogue.tuned_configs()):
        experiment = Experiment.load(str(path), overrides)
        if experiment.network.policies:
            warn(f"{path} is an experiment, so its policy is untrained. For a trained one, give a run folder.")
        return untrained(experiment)
    policy, overrides = retimed(CoagentPolicy.load(path), overrides)
    env = TrainedEnv.of(policy, overrides)
    return env.fitted(policy), env


def untrained(experiment: Experiment) -> tuple[CoagentPolicy, TrainedEnv]:
    wiring = experiment.wiring
    policy = CoagentPolicy.untrained(wiring.network, wiring.observation_space, wiring.action_space)
    return policy, TrainedEnv(experiment.env, experiment.env_config, experiment.copies)
