"""Makes a task partly observed, by hiding entries of its observation."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from coagent_envs.task import whole


class KeepEntries(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Shows only these entries of a flat Box. Unlike a view, it hides the others from the critic too."""

    def __init__(self, env: gym.Env, indices: Sequence[int]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, indices=indices)
        super().__init__(env)
        space: Any = env.observation_space
        if not isinstance(space, Box) or len(space.shape) != 1:
            raise ValueError(f"the observation must be a flat Box, but is {space}. Put FlattenObservation first.")
        if not isinstance(indices, list | tuple | np.ndarray) or not len(indices):
            raise ValueError(f"indices must list the entries to keep, as in [0, 2], but is {indices!r}.")
        self._kept = np.array([whole(index, "each of indices", 0, space.shape[0] - 1) for index in indices])
        self.observation_space = Box(space.low[self._kept], space.high[self._kept], dtype=space.low.dtype.type)

    def observation(self, observation: Any) -> Any:
        return np.asarray(observation)[self._kept]
