"""Hands an env's global `state()` to the critic, by way of the info."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.layout.wiring import ENV_STATE

_FIX = "Give the env a method state() and a state_space, as PettingZoo has them, or leave critic_state out."


def own_state(env: Any) -> Any:
    try:
        method = env.get_wrapper_attr("state") if isinstance(env, gym.Env) else env.state
        if callable(method):
            return method()
    except (AttributeError, NotImplementedError):
        pass
    raise CoagentError(
        f"critic_state needs the env's state(), but {type(getattr(env, 'unwrapped', env)).__name__} has none. {_FIX}"
    )


def state_space_of(env: Any) -> gym.Space | None:
    """Reads it from the metadata, which wrappers, processes and vector envs all hand on."""
    return env.metadata.get(ENV_STATE)


def _declared_space(env: Any) -> Any:
    """Returns the `state_space` of the outermost wrapper that has one, unless another's `state()` stands before it."""
    while isinstance(env, gym.Wrapper) and not any(hasattr(env, member) for member in ("state_space", "state")):
        env = env.env
    if isinstance(env, gym.Wrapper):
        return getattr(env, "state_space", None)
    return getattr(env, "state_space", None) or getattr(getattr(env, "game", None), "state_space", None)


class WithState(gym.Wrapper):
    """Adds the state to every info. Without a `state_space`, the env is reset once to learn its shape."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        space = _declared_space(env)
        if not isinstance(space, gym.Space):
            env.reset(seed=0)
            if (state := np.asarray(own_state(env))).dtype.kind not in "biuf":
                raise CoagentError(
                    f"critic_state needs an array from the env's state(), but it gave {brief(state)}. {_FIX}"
                )
            space = gym.spaces.Box(-np.inf, np.inf, state.shape)
        self.metadata = {**env.metadata, ENV_STATE: space}

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        return observation, self._with_state(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, self._with_state(info)

    def _with_state(self, info: dict[str, Any]) -> dict[str, Any]:
        return {**info, ENV_STATE: copy.deepcopy(own_state(self.env))}
