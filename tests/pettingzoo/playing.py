"""Plays the AEC and the parallel env through their public interfaces, so that one test serves both."""

from typing import Any, NamedTuple

import pytest
from pettingzoo import AECEnv

from coagent_rllib import aec_env, parallel_env

both_forms = pytest.mark.parametrize("form", [aec_env, parallel_env])


class Turn(NamedTuple):
    observation: Any
    info: dict
    reward: float = 0.0  # what followed, until the agent's next turn
    terminated: bool = False
    truncated: bool = False


def play(env, policy, seed=None):
    """One episode, with `policy(agent, observation, info)`. Returns each agent's turns."""
    turns = {agent: [] for agent in env.possible_agents}

    def ask(agent, observation, info):
        turns[agent].append(Turn(observation, info))
        return policy(agent, observation, info)

    def pay(agent, *outcome):
        turns[agent][-1] = Turn(*turns[agent][-1][:2], *outcome)

    if isinstance(env, AECEnv):
        env.reset(seed=seed)
        for agent in env.agent_iter():
            observation, reward, terminated, truncated, info = env.last()
            if turns[agent]:
                pay(agent, reward, terminated, truncated)
            env.step(None if terminated or truncated else ask(agent, observation, info))
    else:
        observations, infos = env.reset(seed=seed)
        while env.agents:
            answers = {agent: ask(agent, observations[agent], infos[agent]) for agent in env.agents}
            observations, *outcomes, infos = env.step(answers)
            for agent in answers:
                pay(agent, *(outcome[agent] for outcome in outcomes))
    return turns


def at_random(env, seed=0):
    for index, agent in enumerate(env.possible_agents):
        env.action_space(agent).seed(seed + index)
    return lambda agent, observation, info: env.action_space(agent).sample(info.get("action_mask"))
