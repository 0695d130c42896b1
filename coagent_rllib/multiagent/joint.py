"""A cooperative PettingZoo parallel env as one Gymnasium env."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from coagent_rllib.errors import CoagentError, brief


class JointEnv(gym.Env):
    def __init__(self, env: ParallelEnv) -> None:
        if not isinstance(env, ParallelEnv):
            raise CoagentError(
                f"joint_env needs a PettingZoo parallel env, but got a {type(env).__name__}. "
                "Make it with its module's parallel_env()."
            )
        if not getattr(env, "possible_agents", None):
            raise CoagentError("joint_env needs an env that lists all its agents under possible_agents.")
        self.game = env
        self.metadata = dict(getattr(env, "metadata", {}))
        self.render_mode = getattr(env, "render_mode", None)
        self.observation_space = spaces.Dict([(a, env.observation_space(a)) for a in env.possible_agents])
        self.action_space = spaces.Dict([(a, env.action_space(a)) for a in env.possible_agents])
        self._latest: dict[str, Any] = {}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        observations, infos = self.game.reset(seed=seed, options=options)
        if absent := [agent for agent in self.game.possible_agents if agent not in observations]:
            raise CoagentError(f"joint_env needs every agent from the first step, but {brief(absent)} came later.")
        return self._observe(observations), dict(infos)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not (self._latest and self.game.agents):
            raise CoagentError("step() was called outside an episode. Call reset() first.")
        present = list(self.game.agents)
        observations, rewards, terminations, truncations, infos = self.game.step({a: action[a] for a in present})
        over = not self.game.agents
        truncated = over and any(truncations.get(agent) and not terminations.get(agent) for agent in present)
        # A mean over the living would pay the team for losing a member who earns less than the rest.
        reward = float(np.sum([rewards.get(agent, 0.0) for agent in present]) / len(self.game.possible_agents))
        return self._observe(observations), reward, over and not truncated, truncated, dict(infos)

    def _observe(self, observations: dict[str, Any]) -> dict[str, Any]:
        # Copies, since the env may write over the last observation of an agent that has left.
        seen = self._latest | observations
        self._latest = {agent: copy.deepcopy(seen[agent]) for agent in self.game.possible_agents}
        return dict(self._latest)

    def render(self) -> Any:
        return self.game.render()

    def close(self) -> None:
        self.game.close()


def joint_env(env: ParallelEnv) -> gym.Env:
    """Observations and actions are Dicts by agent, and the reward is the mean over all of `possible_agents`.

    An agent that leaves early earns 0 and keeps its last observation. The episode ends when all have left.
    """
    return JointEnv(env)
