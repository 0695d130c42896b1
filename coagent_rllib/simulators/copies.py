"""Steps the copies of an env, and hides how each of Gymnasium's three autoreset modes ends an episode."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from coagent_rllib.errors import CoagentError
from coagent_rllib.parsing.spaces import pick, stack
from coagent_rllib.simulators.batches.checked import FINAL_INFO, FINAL_OBSERVATION, CheckedBatch
from coagent_rllib.simulators.call_monitor import CallMonitor
from coagent_rllib.simulators.checked_env import SEED_LIMIT
from coagent_rllib.simulators.infos import Infos, by_env
from coagent_rllib.simulators.vector_envs import ListsInfos, name_of


def env_seeds(seeds: int | np.random.SeedSequence, count: int) -> list[int]:
    """Derives that many env seeds. Counting up from one would overlap with the seeds of the next."""
    sequence = seeds if isinstance(seeds, np.random.SeedSequence) else np.random.SeedSequence(seeds)
    return (sequence.generate_state(count) % SEED_LIMIT).tolist()


class Answer(NamedTuple):
    """What N envs return for a step. Where an episode has just ended, it has the true last observation and info."""

    observation: Any
    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    done: np.ndarray
    info: Infos


class Copies:
    """A vector env. `step` is followed by `resume`, after which `observation` and `info` are what to act on."""

    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        # Gymnasium's own vector envs write their mode into metadata that all envs of a class share.
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        try:
            self.mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        except ValueError:
            raise CoagentError(f"the vector env has the unknown autoreset mode {mode!r}.") from None
        self.resets_by_step = self.mode == AutoresetMode.NEXT_STEP
        self.resetting = self._nobody = np.zeros(env.num_envs, bool)  # the envs whose next step only resets them
        self._done = self._nobody
        self.observation: Any = None
        self.info: Infos = {}
        self.seeds: Iterator[int] = iter(())  # for the next resets that take one
        self.failed = False  # whether the env's last call raised an error
        self._stepped: Any = env
        if not isinstance(env, ListsInfos):  # we did not put it together
            self._monitor = CallMonitor(name_of(env.unwrapped))
            self._stepped = CheckedBatch(env, self.mode, self._monitor.name)

    def reset(self) -> None:
        self.resetting, seed = self._nobody, self._next_seeds(~self._nobody)
        self.observation, self.info = self._call("reset()", lambda: self._stepped.reset(seed=seed))

    def step(self, action: Any, each: bool = False) -> Answer:
        """Takes a batch of actions or, with `each`, a list of them."""
        env = self._stepped
        answer = self._call("step()", lambda: env.step_each(action) if each else env.step(action))
        self.observation, reward, terminated, truncated, self.info = answer
        self._done = np.logical_or(terminated, truncated)
        observation, info = self.observation, self.info
        if self.mode is AutoresetMode.SAME_STEP and self._done.any():
            observation, info = self._before_the_resets()
        return Answer(observation, reward, np.asarray(terminated, bool), truncated, self._done, info)

    def _before_the_resets(self) -> tuple[Any, Infos]:
        space = self.env.single_observation_space
        rows = list(enumerate(by_env(self.info, self.env.num_envs)))
        seen = [
            info[FINAL_OBSERVATION] if self._done[row] else pick(space, self.observation, row) for row, info in rows
        ]
        return stack(space, seen), [info[FINAL_INFO] if self._done[row] else info for row, info in rows]

    def resume(self) -> np.ndarray:
        """Returns which envs now begin an episode."""
        fresh = self._done
        if self.resets_by_step:
            fresh = self.resetting
            self.resetting = self._done & ~fresh  # an env may repeat its flags on the step that resets it
        elif self.mode == AutoresetMode.DISABLED and fresh.any():
            self.observation, info = self._call("reset()", lambda: self._reset_some(fresh))
            if info or self.info:  # a partial reset reports only its own envs
                self.info = list(by_env(self.info, len(fresh)))
                new = by_env(info, len(fresh))
                for row in np.flatnonzero(fresh):
                    self.info[row] = new[row]
        return fresh

    def _next_seeds(self, mask: np.ndarray) -> Any:
        seeds = [next(self.seeds, None) if wanted else None for wanted in mask.tolist()]
        if all(seed is None for seed in seeds):
            return None
        if isinstance(self.env.unwrapped, SyncVectorEnv | AsyncVectorEnv):
            return seeds
        return seeds[0] and min(seeds[0], SEED_LIMIT - len(seeds))  # from which the env may count up

    def _reset_some(self, mask: np.ndarray) -> tuple[Any, ...]:
        inner: Any = self.env.unwrapped
        seed = self._next_seeds(mask)
        if isinstance(inner, ListsInfos) or not isinstance(self.env.unwrapped, SyncVectorEnv):
            return self._stepped.reset(seed=seed, options={"reset_mask": mask})
        envs = inner.envs
        inner.envs = [_WithoutOptions(env) if wanted else env for env, wanted in zip(envs, mask.tolist(), strict=True)]
        try:
            return self._stepped.reset(seed=seed, options={"reset_mask": mask})
        finally:
            inner.envs = envs

    def _call(self, what: str, call: Callable[[], tuple[Any, ...]]) -> tuple[Any, ...]:
        env, self.failed = self.env, True
        if isinstance(env, ListsInfos):
            env.listed = [{}] * env.num_envs
            try:
                result = (*call()[:-1], env.listed)
            finally:
                env.listed = None
        else:
            result = self._monitor.call(what, call)
        self.failed = False
        return result


class _WithoutOptions:
    """Resets an env with None for options. Gymnasium takes its mask out of them, and hands on the empty rest."""

    def __init__(self, env: Any) -> None:
        self._env = env

    def reset(self, *, seed: int | None, options: Any) -> Any:
        return self._env.reset(seed=seed, options=options or None)
