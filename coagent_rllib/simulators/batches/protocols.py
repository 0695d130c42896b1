"""The batched simulators that are not quite Gymnasium vector envs, as such. Each is known by its members."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import Space, spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.simulators.checked_env import SEED_LIMIT


class _Batch(VectorEnv):
    def _describe(self, size: int, observations: Space, actions: Space, mode: AutoresetMode) -> None:
        self.num_envs = size
        self.single_observation_space, self.single_action_space = observations, actions
        self.observation_space, self.action_space = batch_space(observations, size), batch_space(actions, size)
        self.metadata = {"autoreset_mode": mode, "render_modes": ["rgb_array"]}


class ResetByIndex(_Batch):
    """Steps VMAS's API: tensors in lists by agent, and `reset_at(index)` for an env whose episode is over."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self._agents = [agent.name for agent in env.agents]
        env.terminated_truncated = True  # or its time limit would count as a termination
        observations, actions = (
            spaces.Dict([(agent, _gymnasium_space(own)) for agent, own in self._by_agent(space.spaces).items()])
            for space in (env.observation_space, env.action_space)
        )
        self._describe(env.num_envs, observations, actions, AutoresetMode.DISABLED)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[Any, Any]]:
        if options and "reset_mask" in options:
            *others, last = np.flatnonzero(options["reset_mask"]).tolist()
            for index in others:
                self._env.reset_at(index, return_observations=False)
            observations, infos = self._env.reset_at(last, return_info=True)
        else:
            observations, infos = self._env.reset(seed=seed, return_info=True)
        return self._by_agent(observations), self._by_agent(infos)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        given = [actions[agent].reshape(self.num_envs, -1) for agent in self._agents]
        observations, rewards, terminated, truncated, infos = self._env.step(given)
        return self._by_agent(observations), self._by_agent(rewards), terminated, truncated, self._by_agent(infos)

    def render(self) -> Any:
        return [self._env.render(mode="rgb_array", env_index=index) for index in range(self.num_envs)]

    def _by_agent(self, parts: Any) -> dict[Any, Any]:
        if isinstance(parts, Mapping):
            return {agent: parts[agent] for agent in self._agents}
        return dict(zip(self._agents, parts, strict=True))


class SeededWhenMade(_Batch):
    """Steps EnvPool's API, whose `reset` takes no seed. So a seeded reset makes the pool anew."""

    def __init__(self, env: Any, make: Callable[[int], Any], own_seed: int) -> None:
        self._env, self._make, self._own_seed = env, make, own_seed
        self._describe(env.num_envs, env.single_observation_space, env.single_action_space, AutoresetMode.NEXT_STEP)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._env.close()
            self._env = self._make((seed + self._own_seed) % (SEED_LIMIT - self.num_envs))
        return self._env.reset()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        return self._env.step(actions)

    def render(self) -> Any:
        return self._env.render()

    def close_extras(self, **_: Any) -> None:
        self._env.close()


def as_vector_env(env: Any) -> Any:
    """Returns a simulator of VMAS's kind as a vector env, and anything else as it is."""
    # VMAS's own wrappers cannot reset single envs.
    inner = getattr(env, "unwrapped", env) if type(env).__module__.startswith("vmas.") else env
    return ResetByIndex(inner) if all(hasattr(inner, member) for member in ("reset_at", "num_envs", "agents")) else env


def is_seeded_when_made(env: Any) -> bool:
    return isinstance(env, VectorEnv) and hasattr(env, "all_env_ids")


def _gymnasium_space(space: Any) -> Space:
    """Converts a space of the old package `gym`."""
    if isinstance(space, Space):
        return space
    match type(space).__name__:
        case "Box":
            return spaces.Box(space.low, space.high, space.shape, space.dtype)
        case "Discrete":
            return spaces.Discrete(space.n)
        case "MultiDiscrete":
            return spaces.MultiDiscrete(space.nvec)
        case "Dict":
            return spaces.Dict([(key, _gymnasium_space(part)) for key, part in space.spaces.items()])
    raise CoagentError(
        f"the simulator has the space {brief(space)}. Use Box, Discrete, MultiDiscrete or Dict.", ("env",)
    )
