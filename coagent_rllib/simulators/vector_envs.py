"""Makes and ends the copies of an env. Every command and runner gets its copies here."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.async_vector_env import AsyncState
from gymnasium.vector.utils import batch_space, create_empty_array, iterate

from coagent_rllib.errors import EnvError, brief
from coagent_rllib.parsing import values
from coagent_rllib.parsing.spaces import assemble, leaves
from coagent_rllib.simulators.checked_env import checked_env, live_copies
from coagent_rllib.simulators.env_processes import ProcessEnv, end_all, start_all

NATIVE, SYNC, ASYNC = MODES = "vector_entry_point", "sync", "async"
COUNT_KEY, MODE_KEY = "num_envs_per_env_runner", "gym_env_vectorize_mode"
Maker = Callable[[], gym.Env]
_AS_GIVEN = gym.spaces.Box(0, 1)  # Gymnasium hands out the items of a Box's batch without looking at them


class CopyPlan(NamedTuple):
    """Says how many copies of its env a run has, and where they live."""

    size: int = 16
    mode: str | None = None  # None if the user chose none

    @classmethod
    def read(cls, settings: Mapping[str, Any], size: int = 16) -> "CopyPlan":
        """Reads RLlib's two keys, among any others."""
        mode = settings.get(MODE_KEY)
        return cls(
            values.whole(settings.get(COUNT_KEY, size), COUNT_KEY, 1),
            None if mode is None else values.choice(mode, MODE_KEY, MODES),
        )

    def to_data(self) -> dict[str, Any]:
        return {COUNT_KEY: self.size, **({MODE_KEY: self.mode} if self.mode else {})}

    def apart(self, name: str) -> bool:
        """Says whether a new copy needs its own process. The env of a run with one copy may allow no second."""
        return self.mode == ASYNC or (self.size == 1 and live_copies(name) > 0)


def name_of(env: Any) -> str:
    """Names an env in a message, given its id, its class, its creator or itself."""
    spec = getattr(env, "spec", None)
    name = env if isinstance(env, str) else getattr(spec, "id", None) or getattr(env, "__name__", type(env).__name__)
    return f"env {str(name)!r}"


def one_copy(make: Maker, name: str, apart: bool = False) -> gym.Env:
    """Makes one copy, in a process of its own if it is to be `apart`."""
    return ProcessEnv(make, name) if apart else checked_env(make, name)


def vectorise(
    makers: Sequence[Maker], mode: str | None = None, name: str = "the env", resets_by_step: bool | None = None
) -> VectorEnv:
    """Makes a vector env. By default only `sync` and `async` spend a step on each reset, as in RLlib."""
    by_step = mode in (SYNC, ASYNC) if resets_by_step is None else resets_by_step
    autoreset = AutoresetMode.NEXT_STEP if by_step else AutoresetMode.DISABLED
    return (_Async if mode == ASYNC else _Sync)(makers, name, autoreset)


class ListsInfos:
    """Puts each env's info into `listed` as it is, while that is set.

    Gymnasium's arrays are slow to fill, and take their type from the first env: after its 1, another's 1.5 is cut.
    """

    listed: list[Any] | None = None
    action_space: gym.Space

    def step_each(self, actions: list[Any]) -> Any:
        """Steps with one action for each env, which may lack a part where a batch cannot."""
        batched, self.action_space = self.action_space, _AS_GIVEN
        try:
            return self.step(actions)  # type: ignore[attr-defined]
        finally:
            self.action_space = batched

    def _add_info(self, vector_infos: dict[str, Any], env_info: dict[str, Any], env_num: int) -> dict[str, Any]:
        if self.listed is None:
            return super()._add_info(vector_infos, env_info, env_num)  # type: ignore[misc]
        self.listed[env_num] = env_info
        return vector_infos


class _Sync(ListsInfos, SyncVectorEnv):
    def __init__(self, makers: Sequence[Maker], name: str, autoreset: AutoresetMode) -> None:
        with ExitStack() as stack:
            envs = [stack.enter_context(checked_env(make, name)) for make in makers]
            _require_alike([(env.observation_space, env.action_space) for env in envs], name)
            super().__init__([lambda env=env: env for env in envs], autoreset_mode=autoreset)
            stack.pop_all()
        self._leaves = list(leaves(self.single_observation_space))
        self._arrays_only = all(leaf.shape is not None for _, leaf in self._leaves)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        """Steps as Gymnasium does, but fills each array in one call, which saves a fast env several µs a step."""
        if self.listed is None or not self._arrays_only:
            return super().step(actions)
        turns = zip(self.envs, iterate(self.action_space, actions), self._autoreset_envs.tolist(), strict=True)
        answers = [_reset_as_step(env) if ended else env.step(action) for env, action, ended in turns]
        seen, rewards, self._terminations[:], self._truncations[:], self.listed[:] = zip(*answers, strict=True)
        self._env_obs = list(seen)
        self._autoreset_envs = self._terminations | self._truncations
        parts = (_column(seen, path).astype(leaf.dtype, casting="same_kind", copy=False) for path, leaf in self._leaves)
        ends = self._terminations.copy(), self._truncations.copy()
        return assemble(self.single_observation_space, parts), np.array(rewards, np.float64), *ends, {}

    def close_extras(self, **_: Any) -> None:
        with ExitStack() as stack:  # closes all, though one fails
            for env in reversed(getattr(self, "envs", ())):
                stack.callback(env.close)


def _reset_as_step(env: gym.Env) -> tuple[Any, ...]:
    observation, info = env.reset()
    return observation, 0.0, False, False, info


def _column(batch: Sequence[Any], path: tuple[Any, ...]) -> np.ndarray:
    for key in path:
        batch = [value[key] for value in batch]
    return np.array(batch)


class _Async(ListsInfos, AsyncVectorEnv):
    """Keeps Gymnasium's way of stepping, and starts and ends the processes itself.

    Gymnasium makes one more copy in the parent, and waits for ever on an error that it cannot pickle.
    """

    def __init__(self, makers: Sequence[Maker], name: str, autoreset: AutoresetMode) -> None:
        self._clients, described = start_all(makers, name)
        self.parent_pipes: Any = self._clients
        self.processes: Any = [client.process for client in self._clients]
        self.env_fns = makers
        self.num_envs = len(makers)
        self.autoreset_mode = autoreset
        self.shared_memory = False
        self.copy = True
        self._state = AsyncState.DEFAULT
        try:
            _require_alike([(one["observation_space"], one["action_space"]) for one in described], name)
            first = described[0]
            self.metadata = {**first["metadata"], "autoreset_mode": autoreset}
            self.render_mode = first["render_mode"]
            self.single_observation_space, self.single_action_space = first["observation_space"], first["action_space"]
            self.observation_space = batch_space(self.single_observation_space, self.num_envs)
            self.action_space = batch_space(self.single_action_space, self.num_envs)
            self.observations = create_empty_array(self.single_observation_space, self.num_envs, np.zeros)
            for client in self._clients:
                client.ask("resets_by_step", autoreset == AutoresetMode.NEXT_STEP)
        except BaseException:
            self.close()
            raise

    def reset_async(self, *arguments: Any, **more: Any) -> None:
        self._state = AsyncState.DEFAULT  # a process outlives its env's error, so a reset may follow one
        super().reset_async(*arguments, **more)

    def close_extras(self, *_: Any, **__: Any) -> None:
        end_all(self._clients)


def _require_alike(spaces: Sequence[tuple[gym.Space, gym.Space]], name: str) -> None:
    for index, own in enumerate(spaces):
        for kind, found, due in zip(("observation_space", "action_space"), own, spaces[0], strict=True):
            if found is not due and found != due:
                raise EnvError(
                    f"copy {index} of {name} has the {kind} {brief(found)}, where copy 0's {brief(due)} was due."
                )
