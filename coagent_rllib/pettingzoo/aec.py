"""A coagent network as a turn-based PettingZoo env."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import AECEnv

from coagent_rllib.engine.walk import Walk, one_by_one
from coagent_rllib.errors import CoagentError
from coagent_rllib.network.network import Network
from coagent_rllib.pettingzoo.game import FLAG, Game


class CoagentAECEnv(Game, AECEnv):
    agent_selection: str
    last_turn: str  # the agent that answered last
    last_executes: np.ndarray  # [1] whether that answer counted

    def __init__(self, env: gym.Env | str, network: Network | Mapping[str, Any]) -> None:
        super().__init__(env, network)
        self.walk = Walk(self.stepper, *one_by_one(self.wiring, self.wiring.learners))

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        self._begin(seed, options)
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos = {agent: self._info(agent, asked=False) for agent in self.agents}
        self._paid = False
        self._ask(0)

    def due(self) -> str:
        """Returns the agent whose turn it is."""
        return self.agent_selection

    def observe(self, agent: str) -> np.ndarray:
        return self._local_state(self.seats[agent][0])

    def step(self, action: Any) -> None:
        self._require_episode()
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            self._retire(action)
            return
        node, unit = self.seats[agent]
        self._take(agent, action)
        self.last_turn = agent
        self.last_executes = FLAG[self.infos[agent]["executes"]]
        self._cumulative_rewards[agent] = 0.0
        self.infos[agent] = self._info(agent, asked=False)
        if self._paid:  # clearing on every turn would cost the square of the number of agents
            self._clear_rewards()
        self._paid = unit == node.units - 1 and self.walk.answer()
        if not self._paid:
            self._ask(self._turn + 1)
            return
        self.rewards = self._by_agent(self._end_atomic_step())
        self._accumulate_rewards()
        if self.terminated or self.truncated:
            self.terminations = dict.fromkeys(self.agents, self.terminated)
            self.truncations = dict.fromkeys(self.agents, self.truncated)
            self.infos = {agent: self._info(agent, asked=False) for agent in self.agents}
            self.agent_selection = self.agents[0]
        else:
            self._ask(0)

    def _retire(self, action: Any) -> None:
        """Replaces PettingZoo's `_was_dead_step`, which would visit all agents for each one that leaves."""
        if action is not None:
            raise CoagentError(f"the episode is over, so agent {self.agent_selection!r} must answer None.")
        if self._paid:
            self._clear_rewards()
            self._paid = False
        agent = self.agents.pop(0)
        for table in (self.rewards, self._cumulative_rewards, self.terminations, self.truncations, self.infos):
            del table[agent]
        self.agent_selection = self.agents[0] if self.agents else agent

    def _ask(self, turn: int) -> None:
        self._turn = turn
        self.agent_selection = self.possible_agents[turn]
        _, unit = self.seats[self.agent_selection]
        if unit == 0:
            self.walk.ask()
        self.infos[self.agent_selection] = self._info(self.agent_selection, asked=True)


def aec_env(env: gym.Env | str, network: Network | Mapping[str, Any]) -> CoagentAECEnv:
    """Makes a turn-based env whose agents are the coagents. Each has one turn on each atomic step.

    - Agents have their coagents' names, and a population's units are `NAME_0`, `NAME_1`, ... A function is no agent.
    - An observation is the coagent's encoded inputs, or a single 0 if it has none. A mask ends it, and is also in
      `info["action_mask"]`. The env does not enforce the mask.
    - An action is a value of the output space. Where `info["executes"]` is false it may be None, and the old output
      holds. With a latency an agent answers when it starts, and the env holds the answer back.
    - The reward is the team's, or a coagent's own if it has one, less execution costs. It comes at the end of the
      atomic step. All agents end together, and termination wins over truncation.
    - `discount(gamma)` is the discount for each turn that makes `gamma` for each env step. With n turns to an env step,
      an agent's return is then the env's times γ^((n−1)/n). With a `duration` no one discount is right: use γ to the
      power of the next `info["duration"]`.
    - `state()` has the observation, the outputs that are held or under way, and the phase of each period. It stays the
      same throughout an atomic step, so it is a valid baseline for every agent.
    - `reset` passes its seed and options to the env. The seed also fixes executions and initial outputs.
    - `env` is the wrapped env, and `env_info` its latest info. Choose `render_mode` when you make that env.
    """
    return CoagentAECEnv(env, network)
