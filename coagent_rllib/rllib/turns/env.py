"""The PettingZoo env as an RLlib MultiAgentEnv.

RLlib's own wrapper is not used: it takes the agents' order from a set, and cannot render.
"""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete, Space
from ray.rllib.env.multi_agent_env import MultiAgentEnv

from coagent_rllib.multiagent.aec import aec_env
from coagent_rllib.network.network import Network
from coagent_rllib.network.outputs import Output
from coagent_rllib.network.wiring import MASK


class TurnEnv(MultiAgentEnv):
    """The AEC env as it stands: RLlib's agents are PettingZoo's, and each gets the reward that it learns from."""

    def __init__(self, env: gym.Env | str, network: Network | Mapping[str, Any]) -> None:
        super().__init__()
        self.game = aec_env(env, network)
        self.wiring = self.game.wiring
        self.metadata, self.render_mode = dict(self.game.env.metadata), self.game.render_mode
        self._seat(self.game.observation_spaces, self.game.action_spaces)

    def _seat(self, observation_spaces: Mapping[str, Space], action_spaces: Mapping[str, Space]) -> None:
        self.observation_spaces, self.action_spaces = dict(observation_spaces), dict(action_spaces)
        self.possible_agents, self.agents = list(action_spaces), list(action_spaces)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        self.game.reset(seed=seed, options=options or None)
        return self._show([self.due()])

    def step(self, action_dict: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        game, agent = self.game, self.due()
        self._answer(agent, action_dict[agent])
        first = game.possible_agents[0]
        terminated, truncated = game.terminations[first], game.truncations[first]
        rewards = self._pay(agent) if agent == self.possible_agents[-1] else {agent: 0.0}
        observations, infos = self._show(self.possible_agents if terminated or truncated else [self.due()])
        return observations, rewards, {"__all__": terminated}, {"__all__": truncated}, infos

    def render(self) -> Any:
        return self.game.render()

    def close(self) -> None:
        self.game.close()

    def due(self) -> str:
        """Returns the agent whose turn it is."""
        return self.game.agent_selection

    def _answer(self, agent: str, action: Any) -> None:
        self.game.step(action)

    def _pay(self, last: str) -> dict[str, float]:
        return dict(self.game.rewards)

    def _show(self, agents: list[str]) -> tuple[dict, dict]:
        return {agent: self.game.observe(agent) for agent in agents}, {
            agent: self.game.infos[agent] for agent in agents
        }


def turn_space(output: Output, units: int) -> Space:
    """Returns the space of a coagent's raw outputs. The Box is unbounded, so that RLlib does not rescale a draw."""
    if output.sizes:
        return MultiDiscrete(list(output.sizes) * units)
    return Box(-np.inf, np.inf, (units * output.width,), np.float32)


class CoagentEnv(TurnEnv):
    """A Gymnasium env and a network, for RLlib's runner. Each coagent is an agent.

    A population takes its units' turns in one. The episode records the env's reward once, under the
    last coagent, so that `episode.get_return()` is the env's. Training does not read it from there.
    """

    def __init__(self, env: gym.Env | str, network: Network | Mapping[str, Any]) -> None:
        super().__init__(env, network)
        nodes = self.wiring.nodes
        self._seat(
            {name: self.game.observation_space(agents[0]) for name, agents in self.game.members.items()},
            {name: turn_space(node.output, node.units) for name, node in nodes.items()},
        )
        self.last_turn = ""
        self.last_executes = np.zeros(0, bool)  # PettingZoo's info["executes"] of each unit on that turn
        # What the module reads on the coming turn, and read on the last. Only `TurnsRunner` tells.
        self.seen: np.ndarray | None = None
        self.last_seen: np.ndarray | None = None

    def mask(self, name: str) -> np.ndarray:
        return self.game.stepper.board[0, self.wiring.places[name + MASK]]

    def due(self) -> str:
        return self.game.seats[self.game.agent_selection][0].name

    def _answer(self, agent: str, action: Any) -> None:
        game, node, executes = self.game, self.wiring.nodes[agent], []
        for unit, raw in zip(game.members[agent], np.reshape(action, (node.units, -1)), strict=True):
            executes.append(game.infos[unit]["executes"])
            game.step(raw + node.output.low if node.output.sizes else raw)
        self.last_turn, self.last_executes = agent, np.array(executes)
        self.last_seen, self.seen = self.seen, None

    def _pay(self, last: str) -> dict[str, float]:
        return {last: self.game.env_reward}

    def _show(self, agents: list[str]) -> tuple[dict, dict]:
        game = self.game
        observations = {agent: game.observe(game.members[agent][0]) for agent in agents}
        executes = {agent: game.stepper.executed[agent][0].any() for agent in agents}
        return observations, {agent: {**game.env_info, "executes": bool(executes[agent])} for agent in agents}
