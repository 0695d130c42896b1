"""Fits an env to the network and the critic that train on it."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from coagent_rllib.errors import CoagentError, warn
from coagent_rllib.network.coagent import OMIT
from coagent_rllib.network.network import Network
from coagent_rllib.simulators.action_masks import mask_method, with_masks
from coagent_rllib.simulators.env_state import WithState
from coagent_rllib.simulators.teams.joint import is_for_tuples, joined_tuples


@dataclass(frozen=True)
class Fitting:
    """Wraps an env last of all. It holds no network, whose models and functions a copy's process would have to load."""

    joins_tuples: bool
    with_state: bool
    needs_single_envs: bool
    reads_masks: bool = True

    @classmethod
    def of(cls, network: Network, with_state: bool) -> "Fitting":
        omits = any(coagent.idle == OMIT for coagent in network.coagents.values())
        return cls(
            is_for_tuples(network),
            with_state,
            with_state or omits,
            network.action_mask or any(c.mask for c in network.coagents.values()),
        )

    def __call__(self, env: Any) -> Any:
        if isinstance(env, gym.vector.VectorEnv) and self.with_state:
            raise CoagentError("critic_state needs single envs, but the creator gave a vector env.")
        if not self.reads_masks and mask_method(env) is not None:
            warn(
                "the env has action_masks(), but the network reads no mask, and so may choose illegal actions. Set its "
                "action_mask: true, or give a coagent 'mask: {info: action_mask}'."
            )
        if not isinstance(env, gym.Env) or isinstance(env, gym.vector.VectorEnv):
            return env
        env = with_masks(joined_tuples(env) if self.joins_tuples else env)
        return WithState(env) if self.with_state else env
