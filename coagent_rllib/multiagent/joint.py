"""A cooperative multi-agent env as one Gymnasium env."""

import copy
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.multiagent.protocols import Outcome, protocol_of
from coagent_rllib.network.spaces import assemble, leaves


class JointEnv(gym.Env):
    def __init__(self, env: Any) -> None:
        if (protocol := protocol_of(env)) is None:
            found = f"the class {env.__name__}" if isinstance(env, type) else f"a {type(env).__name__}"
            raise CoagentError(
                f"joint_env needs a PettingZoo env or an RLlib MultiAgentEnv, but got {found}. "
                "Pass the env itself, such as module.parallel_env() or MyEnv(config)."
            )
        if not protocol.agents:
            raise CoagentError("joint_env needs an env that lists all its agents under possible_agents.")
        self.game, self._protocol = protocol.env, protocol
        self.metadata = dict(getattr(self.game, "metadata", {}))
        self.render_mode = getattr(self.game, "render_mode", None)
        own = {agent: protocol.spaces_of(agent) for agent in protocol.agents}
        self.observation_space = spaces.Dict([(agent, seen) for agent, (seen, _) in own.items()])
        self.action_space = spaces.Dict([(agent, taken) for agent, (_, taken) in own.items()])
        self._blanks = {agent: _blank(seen) for agent, (seen, _) in own.items()}
        self._widths = {agent: mask_width(taken) for agent, (_, taken) in own.items()}
        self._latest: dict[Any, Any] = {}  # of the agents that have come in this episode
        self._asked: list[Any] | None = None  # None outside an episode

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._latest = {}
        return self._show(self._protocol.reset(seed, options))

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._asked is None:
            raise CoagentError("step() was called outside an episode. Call reset() first.")
        try:
            actions = {agent: action[agent] for agent in self._asked}
        except (LookupError, TypeError):
            raise CoagentError(
                f"the action must have a key for each agent that acts, {brief(self._asked)}, but is {brief(action)}."
            ) from None
        outcome, agents = self._protocol.step(actions), self._protocol.agents
        # A mean over the living would pay the team for losing a member who earns less than the rest.
        reward = float(sum(np.asarray(outcome.rewards.get(agent, 0.0)).item() for agent in agents) / len(agents))
        observation, info = self._show(outcome)
        truncated = outcome.over and outcome.cut_short
        return observation, reward, outcome.over and not truncated, truncated, info

    def _show(self, outcome: Outcome) -> tuple[dict[Any, Any], dict[Any, Any]]:
        self._asked = None if outcome.over else outcome.asked
        asked = set(self._asked or ())
        if strangers := [agent for agent in asked if agent not in self._blanks]:
            raise CoagentError(
                f"the env asks {brief(strangers)} to act, but its agents are {brief(self._protocol.agents)}. "
                "List every agent that may come under possible_agents."
            )
        observation, info = {}, dict(outcome.infos)
        for agent, blank in self._blanks.items():
            fresh = outcome.observations.get(agent)
            # A copy, since the env may write over the last observation of an agent that it no longer shows.
            observation[agent] = copy.deepcopy(self._latest.get(agent, blank) if fresh is None else fresh)
            if fresh is not None:
                self._latest[agent] = observation[agent]
            own = info.get(agent)
            info[agent] = {**(own if isinstance(own, Mapping) else {}), "acts": agent in asked}
            if width := self._widths[agent]:
                given = _mask_in(own, self._latest.get(agent) if agent in asked else fresh)
                info[agent]["action_mask"] = np.ones(width, np.int8) if given is None else copy.deepcopy(given)
        return observation, info

    def render(self) -> Any:
        return self.game.render()

    def close(self) -> None:
        self.game.close()


def mask_width(space: Space) -> int:
    """Returns the entries in the mask of an action; 0 if it takes none."""
    if isinstance(space, spaces.MultiDiscrete):
        return int(space.nvec.sum())
    return int(space.n) if isinstance(space, spaces.Discrete) else 0


def _mask_in(*places: Any) -> Any:
    masks = (place.get("action_mask") for place in places if isinstance(place, Mapping))
    return next((mask for mask in masks if mask is not None), None)


def _blank(space: Space) -> Any:
    """Returns what an agent observes before it has come: a member of the space, and always the same one."""
    return assemble(space, (_blank_leaf(leaf) for _, leaf in leaves(space)))


def _blank_leaf(space: Space) -> Any:
    if isinstance(space, spaces.Box):
        return np.asarray(np.clip(0, space.low, space.high), space.dtype)
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return space.start
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape, space.dtype)
    space = copy.deepcopy(space)  # the env's own random stream stays as it is
    space.seed(0)
    return space.sample()


def joined(env: Any) -> Any:
    """Joins a multi-agent env, and returns anything else as it is."""
    return env if protocol_of(env) is None else JointEnv(env)


def joint_env(env: Any) -> gym.Env:
    """Makes one Gymnasium env of a cooperative PettingZoo env, parallel or AEC, or of an RLlib MultiAgentEnv.

    Observations, actions and infos are dicts by agent. Each agent's info has `acts`, and `action_mask` if its action
    is discrete. Only those that act are given their action. The reward is the mean over all of `possible_agents`.
    """
    return JointEnv(env)
