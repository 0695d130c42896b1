"""A task as one Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from coagent_envs.drawing import RENDER_MODES, check_mode, draw
from coagent_envs.task import MOVES, Task, Transitions, number_cells


class TaskEnv(gym.Env):
    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012 (Gymnasium's own attribute)

    def __init__(self, task: Task, render_mode: str | None = None) -> None:
        self.task = task
        self.render_mode = check_mode(render_mode)
        self.observation_space = Discrete(int(task.observations.max()) + 1)
        self.action_space = Discrete(task.successors.shape[1])
        self._episodes = self._phase = 0
        self._state: int | None = None
        self._stepped = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        # A seed must give the same run every time, so it puts a moved goal back.
        self._episodes = self._episodes + self._stepped if seed is None else 0
        self._stepped = False
        self._phase = int(self.task.phase(np.array(self._episodes)))
        self._state = self.task.start(self._phase, self.np_random)
        return int(self.task.observations[self._state]), {}

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() before step().")
        if action not in range(self.task.successors.shape[1]):
            raise ValueError(f"the action {action!r} is outside {self.action_space}.")
        reward, ended = 0.0, True
        if not self.task.ends[self._phase, self._state]:
            self._state, reward, ended = self.task.step(self._phase, self._state, int(action), self.np_random)
        self._stepped = True
        return int(self.task.observations[self._state]), float(reward), bool(ended), False, {}

    def render(self) -> Any:
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() before render().")
        return None if self.render_mode is None else draw(self.task, self._phase, self._state, self.render_mode)


class GridEnv(TaskEnv):
    """A fully observed task with one state for each free cell, and one goal."""

    moves = MOVES

    @property
    def layout(self) -> np.ndarray:
        """The state in each cell, or -1 for a wall."""
        return number_cells(self.task.cells, self.task.shape)

    @property
    def goal(self) -> int:
        return int(self.task.ends[self._phase].argmax())

    @property
    def P(self) -> Transitions:
        """`P[state][action]` lists (probability, next state, reward, terminated), for the present goal."""
        return self.task.transitions[self._phase]

    @property
    def initial_state_distrib(self) -> np.ndarray:
        starts = self.task.starts[self._phase]
        return np.bincount(starts, minlength=len(self.task.cells)) / len(starts)
