"""What differs between the releases of Ray and NumPy that pyproject.toml admits."""

import importlib
import sys
from functools import cache

import numpy as np
from ray.rllib.algorithms.ppo import PPOConfig

# Settings that the oldest lacks, with their defaults in the newest.
LATER_SETTINGS = {"never_skip_update": False, "use_env_runner_state_server": False}
DEPRECATED = -1  # the value of a setting that is gone. Its name has moved between releases.


@cache
def lacks(setting: str) -> bool:
    return setting in LATER_SETTINGS and not hasattr(PPOConfig(), setting)


def open_numpy_2_pickles() -> None:
    """Gives NumPy 1 the module by which NumPy 2's pickles rebuild an array. It has stubs for the others."""
    if np.__version__.startswith("1."):
        sys.modules.setdefault("numpy._core.numeric", importlib.import_module("numpy.core.numeric"))
