"""Cuts the gradient check's episodes by elapsed time, where steps differ in length."""

from typing import Any

import gymnasium as gym

from coagent_rllib.analysis.gradcheck import horizon
from coagent_rllib.engine.signals import read
from coagent_rllib.errors import CoagentError
from coagent_rllib.network.signal import Signal

_HARMLESS = 1e-4  # the γ^t at which the env may cut an episode itself


class ElapsedLimit(gym.Wrapper):
    """Truncates once γ^t is negligible. A duration that cannot be read is left for the network to refuse."""

    def __init__(self, env: gym.Env, duration: Signal, gamma: float) -> None:
        super().__init__(env)
        self._duration = duration
        self._gamma = gamma
        self._time = 0.0

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self._time = 0.0
        return self.env.reset(**arguments)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._time += float(read(self._duration, [observation], [info], 1, 1)[0][0, 0])
        if truncated and not terminated and self._gamma**self._time > _HARMLESS:
            raise CoagentError(
                f"the env cut an episode at time {self._time:g}, where γ^t is still {self._gamma**self._time:.2g}, "
                "but the exact gradient is that of episodes without a time limit. Lengthen the env's episodes in "
                "env_config, or use a smaller gamma.",
                ("env_config",),
            )
        return observation, reward, terminated, truncated or 0 < horizon(self._gamma) <= self._time, info
