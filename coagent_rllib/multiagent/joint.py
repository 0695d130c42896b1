"""A cooperative PettingZoo parallel env as one Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from coagent_rllib.errors import CoagentError, brief


class JointEnv(gym.Env):
    def __init__(self, env: ParallelEnv) -> None:
        if not isinstance(env, ParallelEnv):
            raise CoagentError(f"joint_env needs a PettingZoo parallel env, but got a {type(env).__name__}.")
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
        self._latest = {agent: observations[agent] for agent in self.game.possible_agents}
        return dict(self._latest), dict(infos)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observations, rewards, _, truncations, infos = self.game.step({a: action[a] for a in self.game.agents})
        self._latest = {agent: observations.get(agent, last) for agent, last in self._latest.items()}
        over = not self.game.agents
        truncated = over and any(truncations.values())
        return (
            dict(self._latest),
            float(np.mean(list(rewards.values()))),
            over and not truncated,
            truncated,
            dict(infos),
        )

    def render(self) -> Any:
        return self.game.render()

    def close(self) -> None:
        self.game.close()


def joint_env(env: ParallelEnv) -> gym.Env:
    """Observations and actions are Dicts by agent, and the reward is the agents' mean.

    An agent that leaves early keeps its last observation. The episode ends when all have left.
    """
    return JointEnv(env)
