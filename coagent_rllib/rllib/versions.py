"""What differs between the releases of Ray that pyproject.toml admits."""

from functools import cache

from ray.rllib.algorithms.ppo import PPOConfig

# Settings that the oldest lacks, with their defaults in the newest.
LATER_SETTINGS = {"never_skip_update": False, "use_env_runner_state_server": False}
DEPRECATED = -1  # the value of a setting that is gone. Its name has moved between releases.


@cache
def lacks(setting: str) -> bool:
    return setting in LATER_SETTINGS and not hasattr(PPOConfig(), setting)
