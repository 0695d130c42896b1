"""Checks `hz` and `overlap`, under which sampling goes on while the learner updates."""

from typing import Any

from ray.rllib.utils import force_list

from coagent_rllib.errors import warn
from coagent_rllib.rllib.envs import DefaultMode
from coagent_rllib.rllib.runners import hooks
from coagent_rllib.rllib.settings.file_keys import read_setting
from coagent_rllib.rllib.settings.unsupported import refuse
from coagent_rllib.simulators.vector_envs import NATIVE, CopyPlan

# What a file for the simulator may set, and what a device has in its place.
_ON_A_DEVICE = {
    "num_env_runners": 0,
    "num_learners": 0,
    "evaluation_interval": None,
    "evaluation_num_env_runners": 0,
    "function_workers": 0,
    "overlap": False,
    "restart_failed_sub_environments": False,
    "rollout_fragment_length": "auto",
}


def settle_lag(config: Any) -> None:
    """Reads both settings, and fits the numbers of envs and runners to them."""
    config.hz = read_setting("hz", config.hz)
    config.overlap = read_setting("overlap", config.overlap)
    if config.in_evaluation:
        return
    if config.hz is None:
        if config.overlap and not config.num_env_runners:
            config.num_env_runners = 1
        return
    unused = [key for key, value in _ON_A_DEVICE.items() if (getattr(config, key) or value) != value]
    unused += ["num_envs_per_env_runner"] * (config.num_envs_per_env_runner not in (1, CopyPlan().size))
    unused += ["gym_env_vectorize_mode"] * (not isinstance(config.gym_env_vectorize_mode, DefaultMode))
    if unused:
        warn(f"with hz there is one device, one actor and one learner, so these have no effect: {', '.join(unused)}.")
    for key, value in {**_ON_A_DEVICE, "num_envs_per_env_runner": 1}.items():
        if getattr(config, key) != value:
            setattr(config, key, value)
    config.gym_env_vectorize_mode = DefaultMode(NATIVE)


def check_lag(config: Any, by_turns: bool) -> None:
    key = "hz" if config.hz else "overlap"
    if config.in_evaluation or not (value := getattr(config, key)):
        return
    if config.plain_gradient:
        raise refuse(key, value, "PG needs a batch of the present weights, and here they lag. Use PPO.")
    if config.critic != "shared":
        raise refuse(
            key, value, "Where a lagging step's weight is cut, the state's value must stand in. Use critic='shared'."
        )
    if by_turns:
        raise refuse(key, value, "The turns sampler keeps no probabilities of its draws. Use sampler='vector'.")
    if config.hz is None:
        return
    if config.batch_mode != "truncate_episodes":
        raise refuse(
            "batch_mode", config.batch_mode, "With hz, the actor sends a fragment every train_batch_size steps."
        )
    callbacks = [kind() for kind in force_list(config.callbacks_class)]
    own = [hook for hook in (*hooks.EPISODE_HOOKS, "on_environment_created") if hooks.hooks_of(config, callbacks, hook)]
    if own or hooks.has_connectors(config):
        what = own[0] if own else "A connector"
        raise refuse(
            key, value, f"{what} would run in a runner, and the actor is none. Put it into a wrapper of the env."
        )
