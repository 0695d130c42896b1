"""One scripted task, in which agents join late, end early and come back, in every kind of multi-agent env."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Dict, Discrete, Tuple
from pettingzoo import AECEnv, ParallelEnv
from ray.rllib.env.multi_agent_env import MultiAgentEnv
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv

from coagent_rllib import aec_env, architectures
from tests.configs import runner_of, small

STEPS = 8
# The rounds in which each agent decides. The first is terminated for good, and the last is away for a while.
ROUNDS = {"agent_0": {0, 1, 2}, "agent_1": set(range(STEPS)), "agent_2": {3, 4, 5, 6, 7}, "agent_3": {0, 1, 5, 6}}
AGENTS, SEEN, CHOICE = list(ROUNDS), Discrete(STEPS + 1), Discrete(2)
PAY = dict(zip(AGENTS, (1.0, 10.0, 100.0, 1000.0), strict=True))  # for each decision


class Task:
    possible_agents = AGENTS

    def begin(self):
        self.now = 0
        return dict.fromkeys(self.due(), 0)

    def due(self, now=None):
        return [agent for agent in AGENTS if (self.now if now is None else now) in ROUNDS[agent]]

    def play(self, actions):
        """Returns observations, rewards, terminations and truncations, for those that acted or are about to."""
        assert sorted(actions) == self.due()
        self.now += 1
        shown = [agent for agent in AGENTS if agent in actions or agent in self.due()]
        cut = dict.fromkeys(shown, self.now == STEPS)
        ended = {agent: agent not in self.due() and not cut[agent] for agent in shown}
        return dict.fromkeys(shown, self.now), {agent: PAY[agent] * (agent in actions) for agent in shown}, ended, cut


class Spaces:
    metadata = {}  # noqa: RUF012

    def __init__(self, config=None):
        pass

    def observation_space(self, agent):
        return SEEN

    def action_space(self, agent):
        return CHOICE


class OnDemand(Task, MultiAgentEnv):
    def __init__(self, config=None):
        MultiAgentEnv.__init__(self)
        self.possible_agents, self.observation_space, self.action_space = AGENTS, SEEN, CHOICE

    def reset(self, *, seed=None, options=None):
        return self.begin(), {}

    def step(self, actions):
        observations, rewards, ended, _ = self.play(actions)
        only_the_done = {agent: True for agent, done in ended.items() if done}
        return observations, rewards, only_the_done | {"__all__": False}, {"__all__": self.now == STEPS}, {}


class Parallel(Task, Spaces, ParallelEnv):
    def reset(self, seed=None, options=None):
        observations = self.begin()
        self.agents = self.due()
        return observations, {agent: {} for agent in observations}

    def step(self, actions):
        answer = self.play(actions)
        self.agents = self.due()
        return *answer, {agent: {} for agent in answer[0]}


class ParallelTerse(Parallel):
    """Has flags only for the agents that acted."""

    def step(self, actions):
        observations, rewards, ended, cut, infos = super().step(actions)
        return observations, rewards, *({agent: flags[agent] for agent in actions} for flags in (ended, cut)), infos


class Turns(Task, Spaces, AECEnv):
    def reset(self, seed=None, options=None):
        self.agents, self.actions = list(self.begin()), {}
        self.terminations, self.truncations = (dict.fromkeys(self.agents, False) for _ in range(2))
        self.rewards, self.infos = dict.fromkeys(self.agents, 0.0), {agent: {} for agent in self.agents}
        self.select()

    def observe(self, agent):
        return self.now

    def select(self):
        done = [agent for agent in self.agents if self.terminations[agent] or self.truncations[agent]]
        self.agent_selection = next(iter(done or [agent for agent in self.agents if agent not in self.actions]), None)

    def step(self, action):
        agent = self.agent_selection
        self.rewards = dict.fromkeys(self.agents, 0.0)
        if self.terminations[agent] or self.truncations[agent]:
            self.agents.remove(agent)
        else:
            self.actions[agent] = action
            if len(self.actions) == len(self.agents):
                shown, self.rewards, self.terminations, self.truncations = self.play(self.actions)
                self.agents, self.actions, self.infos = list(shown), {}, {agent: {} for agent in shown}
        self.select()


class Dicts(Task, gym.Env):
    observation_space, action_space = Dict(dict.fromkeys(AGENTS, SEEN)), Dict(dict.fromkeys(AGENTS, CHOICE))

    def __init__(self, config=None):
        pass

    def reset(self, *, seed=None, options=None):
        return self.begin(), {}

    def step(self, actions):
        return *self.play(actions), {}


class DictsWithFlags(Dicts):
    """Shows every agent, says who acts, and gets every action."""

    def shown(self):
        return dict.fromkeys(AGENTS, self.now), {agent: {"acts": agent in self.due()} for agent in AGENTS}

    def reset(self, *, seed=None, options=None):
        self.begin()
        return self.shown()

    def step(self, actions):
        rewards = self.play({agent: actions[agent] for agent in self.due()})[1]
        observations, infos = self.shown()
        return observations, rewards, False, self.now == STEPS, infos


class Tuples(Dicts):
    """An agent that has yet to come is busy, and one that has left is terminated."""

    observation_space, action_space = Tuple([SEEN] * 4), Tuple([CHOICE] * 4)

    def infos(self):
        return {agent: {"acts": False} for agent in AGENTS if self.now < min(ROUNDS[agent])}

    def reset(self, *, seed=None, options=None):
        self.begin()
        return (0,) * 4, self.infos()

    def step(self, actions):
        assert self.action_space.contains(actions)
        _, rewards, _, cut = self.play({agent: actions[AGENTS.index(agent)] for agent in self.due()})
        cuts = [cut.get(agent, False) for agent in AGENTS]
        gone = [min(ROUNDS[a]) < self.now and a not in self.due() and not cut.get(a) for a in AGENTS]
        return (self.now,) * 4, [rewards.get(agent, 0.0) for agent in AGENTS], gone, cuts, self.infos()


def wrapped(config=None):
    return ParallelPettingZooEnv(Parallel())


KINDS = [OnDemand, Parallel, ParallelTerse, Turns, Dicts, DictsWithFlags, Tuples, wrapped]
TEAM = architectures.team(AGENTS, model="tabular", reward="sum")
RETURNS = {agent: PAY[agent] * len(ROUNDS[agent]) for agent in AGENTS}


@pytest.mark.parametrize("kind", KINDS)
def test_training_has_the_same_decisions_and_returns(kind, sampler):
    with runner_of(small(kind, TEAM, sampler, num_envs_per_env_runner=1)) as runner:
        rollouts = runner.rollouts(num_episodes=1) + runner.rollouts(num_episodes=1)
    for rollout in rollouts:
        assert rollout.episodes[:, 0] == pytest.approx([sum(RETURNS.values())])
        assert {agent: earned.item() for agent, earned in rollout.agent_returns.items()} == RETURNS
        assert not rollout.terminated.any()
        for agent in AGENTS:
            seen = rollout.inputs(runner.wiring.nodes[agent], rollout.executions(agent)).argmax(axis=1)
            assert seen.tolist() == sorted(ROUNDS[agent])


@pytest.mark.parametrize("kind", KINDS)
def test_so_has_the_pettingzoo_env(kind):
    env, decisions = aec_env(kind(), TEAM), dict.fromkeys(AGENTS, ())
    env.reset(seed=0)
    for agent in env.agent_iter():
        seen, _, terminated, truncated, info = env.last()
        if info["executes"]:
            decisions[agent] += (np.argmax(seen),)
        env.step(None if terminated or truncated else 0)
    assert decisions == {agent: tuple(sorted(rounds)) for agent, rounds in ROUNDS.items()}
    assert env.agent_returns == RETURNS
