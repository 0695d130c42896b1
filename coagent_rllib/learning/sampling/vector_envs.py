"""Makes Gymnasium vector envs."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from coagent_rllib.multiagent.registry import make_env

NATIVE = "vector_entry_point"


class ListsInfos:
    """While `listed` is set, each env's info goes there as it is.

    Gymnasium's arrays are slow to fill, and take their type from the first env: after its 1, another's 1.5 is cut.
    """

    listed: list[Any] | None = None

    def _add_info(self, vector_infos: dict[str, Any], env_info: dict[str, Any], env_num: int) -> dict[str, Any]:
        if self.listed is None:
            return super()._add_info(vector_infos, env_info, env_num)  # type: ignore[misc]
        self.listed[env_num] = env_info
        return vector_infos


class _Sync(ListsInfos, SyncVectorEnv):
    pass


class _Async(ListsInfos, AsyncVectorEnv):
    pass


def vectorise(makers: list[Callable[[], gym.Env]], mode: str = NATIVE) -> VectorEnv:
    """`sync` and `async` are Gymnasium's, as RLlib makes them. Any other mode spends no dummy step on a reset."""
    if mode == "async":
        return _Async(makers)
    return _Sync(makers, autoreset_mode=AutoresetMode.NEXT_STEP if mode == "sync" else AutoresetMode.DISABLED)


def make_vector_env(env_id: str, settings: Mapping[str, Any], size: int, mode: str = NATIVE) -> VectorEnv:
    """The env's native vector form if it has one that takes these settings, else `size` copies."""
    name = env_id.rpartition(":")[2]
    if name != env_id and name not in gym.registry:
        make_env(env_id, settings).close()  # imports the module that registers it
    spec = gym.registry.get(name)
    limit = settings.get("max_episode_steps")
    wrapped = getattr(env_id, "wrappers", ()) or (spec and spec.additional_wrappers)
    if mode == NATIVE and spec and spec.vector_entry_point and not wrapped:
        # gymnasium.make reads -1 as no limit, where a native env would end each episode at once.
        native = {**settings, "max_episode_steps": 2**31 - 1} if limit == -1 else settings
        try:
            return gym.make_vec(name, size, NATIVE, **native)
        except (TypeError, ValueError):
            pass  # the single env takes other arguments, or will say what is wrong
    return vectorise([partial(make_env, env_id, settings)] * size, mode)
