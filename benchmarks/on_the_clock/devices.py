"""Simulators that behave as devices: time goes on whether or not a command comes."""

import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from coagent_envs import swing


class Device(gym.Wrapper):
    """Repeats the last action for each period in which none came. `log` gets each episode's return, on a line."""

    def __init__(self, name: str, hz: float, log: str, mass: float | None = None) -> None:
        super().__init__(gym.make(name, **({} if mass is None else {"mass": mass})))
        self._period, self._log = 1 / hz, Path(log)

    def reset(self, **arguments: Any) -> Any:
        self._return, self._action, self._stepped = 0.0, None, 0.0
        return self.env.reset(**arguments)

    def step(self, action: np.ndarray) -> Any:
        now = time.perf_counter()
        lost = 0 if self._action is None else max(0, int((now - self._stepped) / self._period) - 1)
        earned = 0.0
        for command in [self._action] * lost + [action]:
            observation, reward, terminated, truncated, info = self.env.step(command)
            earned += float(reward)
            if terminated or truncated:
                with self._log.open("a") as file:
                    print(self._return + earned, file=file)
                break
        self._return += earned
        self._action, self._stepped = action, now
        return observation, earned, terminated, truncated, info


class Planner3(swing.SwingPlanner):
    """Takes so long that at 50 Hz its answer comes on the third tick."""

    seconds = 0.045

    def __call__(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        due = time.perf_counter() + self.seconds
        plan = super().__call__(inputs)
        time.sleep(max(0.0, due - time.perf_counter()))
        return plan


class Planner4(Planner3):
    seconds = 0.065
