"""A weak motor must swing a pendulum up and hold it in gusts, at 50 Hz. The planner is a sampling MPC."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from coagent_envs.drawing import draw_pendulum

DT, GRAVITY, MOTOR, FRICTION = 0.02, 15.0, 6.0, 0.1  # accelerations are in rad/s²
CHUNK = 32
_LARGEST = np.array([1, 1, 30], np.float32)
_GUST, _GUST_STEPS = 2.0, 10  # its spread, and how long it lasts
_UPRIGHT = 0.15  # rad, within which a step pays


def accelerated(angle: Any, speed: Any, push: Any, dt: float, gravity: float = GRAVITY) -> tuple[Any, Any]:
    speed = speed + dt * (gravity * np.sin(angle) - FRICTION * speed + push)
    return angle + dt * speed, speed


class Swing(gym.Env):
    """Pays 1 on each step within 0.15 rad of the top. `mass` divides what the motor and the gusts do.

    The observation is the angle's cosine and sine, and its rate. The action is a torque from -1 to 1.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": round(1 / DT)}  # noqa: RUF012
    observation_space = Box(-_LARGEST, _LARGEST)
    action_space = Box(-1, 1, (1,))

    def __init__(self, mass: float = 1.0, render_mode: str | None = None) -> None:
        if not mass > 0:
            raise ValueError(f"mass must be above 0, but is {mass!r}.")
        self.render_mode = render_mode
        self._mass = mass

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._angle = np.pi + self.np_random.uniform(-0.5, 0.5)
        self._speed = self._gust = 0.0
        return self._observation(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self._gust += (_GUST * (2 * _GUST_STEPS) ** 0.5 * self.np_random.normal() - self._gust) / _GUST_STEPS
        push = (MOTOR * float(action[0]) + self._gust) / self._mass
        self._angle, self._speed = accelerated(self._angle, self._speed, push, DT)
        off = (self._angle + np.pi) % (2 * np.pi) - np.pi
        return self._observation(), float(abs(off) < _UPRIGHT), False, False, {}

    def render(self) -> Any:
        return draw_pendulum(self._angle, _UPRIGHT) if self.render_mode else None

    def _observation(self) -> np.ndarray:
        return np.array([np.cos(self._angle), np.sin(self._angle), self._speed], np.float32)


class SwingPlanner:
    """Plans the next 32 torques of `Swing`, for a coagent with `chunk: 32` and `batched: true`.

    It tries a fixed set of torque profiles in a model without gusts, and mixes the best.
    """

    _KNOTS, _HOLD = 8, 4  # the model takes one step for each knot
    _SAMPLES, _ROUNDS, _BEST = 48, 2, 6

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        noise = rng.normal(size=(self._KNOTS, 1, self._SAMPLES // 2)) + rng.normal(size=self._SAMPLES // 2)
        self._noise = 0.7 * np.concatenate([noise, -noise], axis=2)

    def __call__(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        if inputs["obs"].ndim != 2:
            raise ValueError("SwingPlanner takes batches. Set batched: true")
        cos, sin, speed = inputs["obs"].T.astype(float)
        plan = np.zeros((self._KNOTS, len(cos), 1))
        for spread in 0.35 ** np.arange(self._ROUNDS):
            torques = np.clip(plan + spread * self._noise, -1, 1)
            best = self._costs(np.arctan2(sin, cos)[:, None], speed[:, None], torques).argsort()[:, : self._BEST]
            plan = np.take_along_axis(torques, best[None], axis=2).mean(axis=2, keepdims=True)
        return plan.swapaxes(0, 1).repeat(self._HOLD, axis=1)

    def _costs(self, angle: np.ndarray, speed: np.ndarray, torques: np.ndarray) -> np.ndarray:
        """Asks for the energy of the top, and near the top for standing still there."""
        total = np.zeros(torques.shape[1:])
        for torque in torques:
            for _ in range(2):
                angle, speed = accelerated(angle, speed, MOTOR * torque, DT * self._HOLD / 2)
            height = np.cos(angle)
            lack = speed**2 / (2 * GRAVITY) + height - 1
            total += 2 * np.abs(lack) + np.sqrt(2 - 2 * height)
        return total
