"""Steps a vector env, and hides how each of Gymnasium's three autoreset modes ends an episode."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.sampling.vector_envs import ListsInfos
from coagent_rllib.network.infos import Infos, by_env
from coagent_rllib.network.spaces import pick, stack


class Envs(Protocol):
    """What a sampler steps. After `step`, it reads `last()` if it needs to, and goes on from `resume()`."""

    @property
    def resetting(self) -> np.ndarray:
        """[N]: the envs whose next step only resets them."""

    def reset(self, seeds: np.random.SeedSequence | None) -> tuple[Any, ...]:
        """The arguments of `Stepper.observe`."""

    def step(self, action: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns reward, terminated and done. For envs that were `resetting` they mean nothing."""

    def last(self) -> tuple[Any, ...]:
        """As `reset`, with an episode's true last observation where it has just ended."""

    def resume(self) -> tuple[Any, ...]:
        """Which envs now begin an episode, and then what to act on."""


class Episodes:
    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        # Gymnasium's own vector envs write their mode into metadata that all envs of a class share.
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        try:
            self.mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        except ValueError:
            raise CoagentError(f"the vector env has the unknown autoreset mode {mode!r}.") from None
        self.resetting = self._done = self._nobody = np.zeros(env.num_envs, bool)
        self.truncated = self._nobody  # on the last step
        self.observation: Any = None
        self.info: Infos = {}
        self.failed = False  # whether the env's last call raised an error

    def reset(self, seeds: np.random.SeedSequence | None) -> tuple[Any, Infos]:
        seed: Any = None
        if seeds is not None:
            # Given one number, copies would take seed + index, and so overlap with the next seed's.
            seed = seeds.generate_state(self.env.num_envs).tolist()
            if not isinstance(self.env.unwrapped, SyncVectorEnv | AsyncVectorEnv):
                seed = seed[0]
        self.resetting = self._nobody
        self.observation, self.info = self._call(lambda: self.env.reset(seed=seed))
        return self.observation, self.info

    def step(self, action: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self.observation, reward, terminated, self.truncated, self.info = self._call(lambda: self.env.step(action))
        self._done = np.logical_or(terminated, self.truncated)
        return reward, np.asarray(terminated, bool), self._done

    def last(self) -> tuple[Any, Infos]:
        if self.mode != AutoresetMode.SAME_STEP or not self._done.any():
            return self.observation, self.info
        space, rows = self.env.single_observation_space, list(enumerate(by_env(self.info, self.env.num_envs)))
        seen = [info["final_obs"] if self._done[row] else pick(space, self.observation, row) for row, info in rows]
        return stack(space, seen), [info.get("final_info", {}) if self._done[row] else info for row, info in rows]

    def resume(self) -> tuple[np.ndarray, Any, Infos]:
        fresh = self._done
        if self.mode == AutoresetMode.NEXT_STEP:
            fresh, self.resetting = self.resetting, self._done
        elif self.mode == AutoresetMode.DISABLED and fresh.any():
            self.observation, info = self._call(lambda: self._reset_some(fresh))
            if info or self.info:  # a partial reset reports only its own envs
                self.info = list(by_env(self.info, len(fresh)))
                new = by_env(info, len(fresh))
                for row in np.flatnonzero(fresh):
                    self.info[row] = new[row]
        return fresh, self.observation, self.info

    def _reset_some(self, mask: np.ndarray) -> tuple[Any, ...]:
        inner: Any = self.env.unwrapped
        if not isinstance(self.env.unwrapped, SyncVectorEnv):
            return self.env.reset(options={"reset_mask": mask})
        envs = inner.envs
        inner.envs = [_WithoutOptions(env) if wanted else env for env, wanted in zip(envs, mask.tolist(), strict=True)]
        try:
            return self.env.reset(options={"reset_mask": mask})
        finally:
            inner.envs = envs

    def _call(self, call: Callable[[], tuple[Any, ...]]) -> tuple[Any, ...]:
        env, self.failed = self.env, True
        if isinstance(env, ListsInfos):
            env.listed = [{}] * env.num_envs
            try:
                result = (*call()[:-1], env.listed)
            finally:
                env.listed = None
        else:
            result = call()
        self.failed = False
        return result


class _WithoutOptions:
    """Gymnasium takes its mask out of the options, and hands each env the empty rest where None is due."""

    def __init__(self, env: Any) -> None:
        self._env = env

    def reset(self, *, seed: int | None, options: Any) -> Any:
        return self._env.reset(seed=seed, options=options or None)
