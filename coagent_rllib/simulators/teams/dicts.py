"""A Gymnasium env whose observation and action are Dicts by agent, as a team's."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.signal import ACTS, AGENT_REWARD, WOULD_ACT
from coagent_rllib.parsing.spaces import blank
from coagent_rllib.simulators.action_masks import MASK_KEY

_ALL = "__all__"


def agents_of(observations: Space | None, actions: Space | None) -> list[Any]:
    """Returns the keys that two Dicts have in common, if they have no others."""
    if isinstance(observations, spaces.Dict) and isinstance(actions, spaces.Dict) and set(observations) == set(actions):
        return list(actions)
    return []


def gives_flags(info: Any, agents: Sequence[Any]) -> bool:
    return isinstance(info, Mapping) and any(isinstance(own := info.get(a), Mapping) and ACTS in own for a in agents)


class DictsByAgent(gym.Wrapper):
    """Averages rewards by agent, and asks every agent that has an observation and is not done.

    An env whose own infos say who acts gets every action, and if it gives one reward its answers pass untouched.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._agents = self._asked = agents_of(env.observation_space, env.action_space)
        self._has_flags = False
        self._latest: dict[Any, Any] = {}

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        answer = self.env.reset(**arguments)
        if not (isinstance(answer, tuple) and len(answer) == 2 and all(isinstance(part, Mapping) for part in answer)):
            return answer  # for `CheckedEnv` to name
        observation, info = answer
        self._has_flags = gives_flags(info, self._agents)
        self._latest = {}
        self._asked = [agent for agent in self._agents if agent in observation]
        return self._of_all(observation), info if self._has_flags else self._with_flags(observation, info)

    def step(self, action: Any) -> Any:
        if not self._has_flags and len(self._asked) < len(self._agents):
            action = {agent: action[agent] for agent in self._asked if agent in action}
        answer = self.env.step(action)
        if not (isinstance(answer, tuple) and len(answer) == 5 and isinstance(answer[0], Mapping)):
            return answer
        observation, reward, terminations, truncations, info = answer
        if self._has_flags and not any(isinstance(part, Mapping) for part in answer[1:4]):
            return self._of_all(observation), *answer[1:]
        present = dict.fromkeys([*self._asked, *(agent for agent in self._agents if agent in observation)])
        cut = {a for a in present if _flag_of(truncations, a) and not _flag_of(terminations, a)}
        done = cut | {agent for agent in present if _flag_of(terminations, agent)}
        over = bool(_flag_of(terminations, _ALL) or _flag_of(truncations, _ALL) or (done and len(done) == len(present)))
        truncated = over and (bool(cut) or not (done or _flag_of(terminations, _ALL)))
        self._asked = [agent for agent in present if agent in observation and agent not in done]
        info = self._with_flags(observation, info)
        if truncated:
            for agent in cut:
                if isinstance(info[agent], dict):
                    info[agent][WOULD_ACT] = True  # a critic bootstraps from the flags that would have come
        if isinstance(reward, Mapping):
            reward = self._mean(reward, info)
        return self._of_all(observation), reward, over and not truncated, truncated, info

    def _of_all(self, observation: Any) -> Any:
        """Gives an absent agent its last observation, or a blank one before it has come."""
        self._latest.update(observation)
        if len(observation) == len(self._agents):
            return observation
        space: Any = self.observation_space
        return {agent: self._latest[agent] if agent in self._latest else blank(space[agent]) for agent in self._agents}

    def _with_flags(self, observation: Any, info: Any) -> dict[Any, Any]:
        info = dict(info)
        asked = set(self._asked)
        for agent in self._agents:
            if isinstance(own := info.get(agent, {}), Mapping):
                info[agent] = {**own, ACTS: agent in asked and bool(own.get(ACTS, True))}
                if isinstance(seen := observation.get(agent), Mapping) and MASK_KEY in seen:
                    info[agent].setdefault(MASK_KEY, seen[MASK_KEY])
        return info

    def _mean(self, rewards: Mapping[Any, Any], info: dict[Any, Any]) -> float:
        """Returns the mean over all agents, and notes each one's reward in its info."""
        total = 0.0
        for agent in rewards.keys() - set(self._agents):
            raise CoagentError(f"the env gives a reward under {brief(agent)}, which is no key of its action_space.")
        for agent in self._agents:
            try:
                total += (reward := float(np.asarray(rewards.get(agent, 0.0)).item()))
            except (TypeError, ValueError):
                found = brief(rewards[agent])
                raise CoagentError(f"the reward of {brief(agent)} must be one number, but is {found}.") from None
            if isinstance(info[agent], dict):
                info[agent][AGENT_REWARD] = reward
        return total / len(self._agents)


def _flag_of(flags: Any, agent: Any) -> bool:
    """Reads one flag for all, or a dict by agent that may have `__all__`."""
    return bool(flags.get(agent, flags.get(_ALL)) if isinstance(flags, Mapping) else flags)


def has_dicts(env: Any) -> bool:
    """Says whether a single Gymnasium env has Dicts by agent, and has not been taken as a team's yet."""
    if not isinstance(env, gym.Env) or isinstance(env, gym.vector.VectorEnv) or getattr(type(env), "is_checked", False):
        return False
    layer = env
    while isinstance(layer, gym.Wrapper) and not isinstance(layer, DictsByAgent):
        layer = layer.env
    if isinstance(layer, DictsByAgent) or getattr(type(layer), "is_joint", False):
        return False
    return bool(agents_of(getattr(env, "observation_space", None), getattr(env, "action_space", None)))
