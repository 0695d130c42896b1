"""MuJoCo's double pendulum on a cart, at 50 Hz, with gusts on its tip. The planner is a linear MPC."""

from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
from gymnasium.envs.mujoco.inverted_double_pendulum_v5 import InvertedDoublePendulumEnv
from gymnasium.spaces import Box
from scipy.linalg import solve_discrete_are

CHUNK, LENGTH = 16, 500
_FRAMES = 2
_GUST, _GUST_STEPS = 3.0, 5  # its spread in N, and how long it lasts


class Balance(InvertedDoublePendulumEnv):
    """Shows the positions and speeds, and pays up to 1 on each step until the pendulum falls."""

    def __init__(self, gust: float = _GUST) -> None:
        super().__init__(frame_skip=_FRAMES, reset_noise_scale=0.02)
        self.observation_space = Box(-np.inf, np.inf, (6,))
        self._spread = gust

    def reset_model(self) -> np.ndarray:
        self.data.xfrc_applied[:] = 0
        return super().reset_model()

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        gust = self.data.xfrc_applied[-1, :1]
        gust += (self._spread * (2 * _GUST_STEPS) ** 0.5 * self.np_random.normal() - gust) / _GUST_STEPS
        observation, reward, terminated, truncated, _ = super().step(action)
        return observation, reward / 10, terminated, truncated, {}

    def _get_obs(self) -> np.ndarray:
        return np.concatenate([self.data.qpos, self.data.qvel]).astype(np.float32)


gym.register("Balance-v0", Balance, max_episode_steps=LENGTH)


class Planner:
    """Solves the linear-quadratic problem of the model about its top, and gives the first forces. It takes batches."""

    def __init__(self) -> None:
        model = Balance().model
        model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER  # which MuJoCo can differentiate
        model.opt.timestep /= 10
        moves, pushes = np.zeros((6, 6)), np.zeros((6, 1))
        mujoco.mjd_transitionFD(model, mujoco.MjData(model), 1e-6, True, moves, pushes, None, None)
        powers = [np.linalg.matrix_power(moves, power) for power in range(10 * _FRAMES + 1)]
        self._moves, self._pushes = powers[-1], sum(powers[:-1]) @ pushes
        effort = np.array([[100.0]])
        value = solve_discrete_are(self._moves, self._pushes, np.diag([10.0, 10, 10, 1, 0.1, 0.1]), effort)
        self._gain = np.linalg.solve(
            effort + self._pushes.T @ value @ self._pushes, self._pushes.T @ value @ self._moves
        )

    def __call__(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        """With a latency it reads its last chunk, and expects that to be played for as long as the last call took."""
        state, forces = inputs["obs"].astype(float), []
        for step in range(CHUNK):
            force = np.clip(-state @ self._gain.T, -1, 1)
            if "base@age" in inputs:
                force = np.where(inputs["base@age"][:, None] > step, inputs["base@ahead"][:, step], force)
            forces.append(force)
            state = state @ self._moves.T + forces[-1] @ self._pushes.T
        return np.stack(forces, axis=1)
