"""Makes Gymnasium vector envs."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

NATIVE = "vector_entry_point"


class ListsInfos:
    """Puts each env's info into `listed` as it is, while that is set.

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
    """Makes a vector env. `sync` and `async` are as RLlib makes them, and any other mode spends no step on a reset."""
    if mode == "async":
        return _Async(makers)
    return _Sync(makers, autoreset_mode=AutoresetMode.NEXT_STEP if mode == "sync" else AutoresetMode.DISABLED)
