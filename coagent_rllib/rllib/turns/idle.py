"""Stand-ins that let a sub-env rest, since RLlib's loop steps them all until the last episode is over."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ray.rllib.env.multi_agent_env import MultiAgentEnv
from ray.rllib.env.multi_agent_episode import MultiAgentEpisode


class IdleEpisode(MultiAgentEpisode):
    """Stands in for an episode and never begins. To a connector it is like any that awaits its reset."""

    def add_env_reset(self, **kwargs: Any) -> None:
        pass


class _IdleEnv(MultiAgentEnv):
    def reset(self, **kwargs: Any) -> tuple[dict, dict]:
        return {}, {}

    def step(self, action_dict: Any) -> tuple[dict, dict, dict, dict, dict]:
        return {}, {}, {"__all__": False}, {"__all__": False}, {}


_IDLE = _IdleEnv()


@contextmanager
def resting(vector_env: Any, episodes: Sequence[Any]) -> Iterator[None]:
    """Keeps the vector env from reaching the sub-envs whose episode is idle."""
    envs = vector_env.envs
    vector_env.envs = [_IDLE if isinstance(e, IdleEpisode) else env for env, e in zip(envs, episodes, strict=True)]
    try:
        yield
    finally:
        vector_env.envs = envs
