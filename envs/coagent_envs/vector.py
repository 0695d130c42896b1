"""A task as a native Gymnasium vector env."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from coagent_envs.drawing import RENDER_MODES, check_mode, draw
from coagent_envs.task import Task, whole

_NO_LIMIT = 2**62


class TaskVectorEnv(VectorEnv):
    """Behaves as `num_envs` single envs in a `SyncVectorEnv`, with next-step autoreset."""

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self, task: Task, num_envs: int, max_episode_steps: int | None = None, render_mode: str | None = None
    ) -> None:
        self.task = task
        self.num_envs = whole(num_envs, "num_envs", 1, 10**8)
        self.render_mode = check_mode(render_mode)
        unlimited = max_episode_steps in (None, -1)
        self._limit = _NO_LIMIT if unlimited else whole(max_episode_steps, "max_episode_steps", 1, _NO_LIMIT)
        self.single_observation_space = Discrete(int(task.observations.max()) + 1)
        self.single_action_space = Discrete(task.successors.shape[1])
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._state, self._steps, self._episodes, self._phase = np.zeros((4, self.num_envs), np.int64)
        self._finished: np.ndarray | None = None  # the envs that the next step resets

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._begin(np.arange(self.num_envs), afresh=seed is not None)
        self._finished = np.arange(0)
        return self.task.observations[self._state], {}

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if self._finished is None:
            raise gym.error.ResetNeeded("call reset() before step().")
        actions = np.asarray(actions)
        fits = actions.shape == (self.num_envs,) and actions.dtype.kind in "iu"
        if not fits or actions.min() < 0 or actions.max() >= self.task.successors.shape[1]:
            raise ValueError(f"expected {self.num_envs} actions of {self.single_action_space}, but got {actions!r}.")
        self._state, reward, terminated = self.task.step(self._phase, self._state, actions, self.np_random)
        self._steps += 1
        if len(self._finished):
            self._begin(self._finished)
            reward[self._finished], terminated[self._finished] = 0, False
        truncated = self._steps >= self._limit
        self._finished = (terminated | truncated).nonzero()[0]
        return self.task.observations[self._state], reward, terminated, truncated, {}

    def render(self) -> Any:
        if self._finished is None:
            raise gym.error.ResetNeeded("call reset() before render().")
        if self.render_mode is None:
            return None
        return tuple(draw(self.task, p, s, self.render_mode) for p, s in zip(self._phase, self._state, strict=True))

    def _begin(self, rows: np.ndarray, afresh: bool = False) -> None:
        if self.task.switch_after is not None:
            self._episodes[rows] = 0 if afresh else self._episodes[rows] + (self._steps[rows] > 0)
            self._phase[rows] = self.task.phase(self._episodes[rows])
        self._state[rows] = self.task.start(self._phase[rows], self.np_random)
        self._steps[rows] = 0
