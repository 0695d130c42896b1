"""Makes Gymnasium vector envs, and hides how each of their three autoreset modes ends an episode."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from coagent_rllib.errors import CoagentError
from coagent_rllib.multiagent.registry import make_env
from coagent_rllib.network.spaces import pick, stack

NATIVE = "vector_entry_point"


def vectorise(makers: list[Callable[[], gym.Env]], mode: str = NATIVE) -> VectorEnv:
    # Resetting by hand spends no dummy step, and is safe with an env that reuses its observation buffer.
    kind = AsyncVectorEnv if mode == "async" else SyncVectorEnv
    return kind(makers, autoreset_mode=AutoresetMode.DISABLED)


def make_vector_env(env_id: str, settings: Mapping[str, Any], size: int, mode: str = NATIVE) -> VectorEnv:
    """The env's native vector form if it has one that takes these settings, else `size` copies."""
    spec = gym.registry.get(env_id)
    limit = settings.get("max_episode_steps")
    if mode == NATIVE and spec and spec.vector_entry_point and not spec.additional_wrappers:
        # gymnasium.make reads -1 as no limit, where a native env would end each episode at once.
        native = {**settings, "max_episode_steps": 2**31 - 1} if limit == -1 else settings
        try:
            return gym.make_vec(env_id, size, NATIVE, **native)
        except (TypeError, ValueError):
            pass  # the single env takes other arguments, or will say what is wrong
    return vectorise([partial(make_env, env_id, settings)] * size, mode)


class Episodes:
    """Steps a vector env. After `step`, read `last()` if needed, and then go on from `resume()`."""

    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        # Gymnasium's own vector envs write their mode into metadata that all envs of a class share.
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        try:
            self.mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        except ValueError:
            raise CoagentError(f"the vector env has the unknown autoreset mode {mode!r}.") from None
        self.resetting = self._done = self._nobody = np.zeros(env.num_envs, bool)
        self._observation: Any = None
        self._info: dict[str, Any] = {}

    def reset(self, seeds: np.random.SeedSequence | None) -> tuple[Any, dict[str, Any]]:
        seed: Any = None
        if seeds is not None:
            # Given one number, copies would take seed + index, and so overlap with the next seed's.
            seed = seeds.generate_state(self.env.num_envs).tolist()
            if not isinstance(self.env.unwrapped, SyncVectorEnv | AsyncVectorEnv):
                seed = seed[0]
        self.resetting = self._nobody
        return self.env.reset(seed=seed)

    def step(self, action: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns reward, terminated and done. For envs that were `resetting` they mean nothing."""
        self._observation, reward, terminated, truncated, self._info = self.env.step(action)
        self._done = np.logical_or(terminated, truncated)
        return reward, np.asarray(terminated, bool), self._done

    def last(self) -> tuple[Any, dict[str, Any]]:
        """The observations, with the true last one where an episode has just ended."""
        if self.mode != AutoresetMode.SAME_STEP:
            return self._observation, self._info
        space, final = self.env.single_observation_space, self._info["final_obs"]
        rows = [final[row] if done else pick(space, self._observation, row) for row, done in enumerate(self._done)]
        return stack(space, rows), self._info

    def resume(self) -> tuple[np.ndarray, Any, dict[str, Any]]:
        """Which envs now begin an episode, and the observations and info to act on."""
        fresh = self._done
        if self.mode == AutoresetMode.NEXT_STEP:
            fresh, self.resetting = self.resetting, self._done
        elif self.mode == AutoresetMode.DISABLED and fresh.any():
            self._observation, info = self.env.reset(options={"reset_mask": fresh})
            if "action_mask" in info and "action_mask" in self._info:  # a partial reset reports only its own envs
                self._info["action_mask"][fresh] = info["action_mask"][fresh]
        return fresh, self._observation, self._info
