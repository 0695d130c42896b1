"""The PettingZoo env as an RLlib MultiAgentEnv.

RLlib's own wrapper is not used: it takes the agents' order from a set, and cannot render.
"""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete, Space
from ray.rllib.env.multi_agent_env import MultiAgentEnv

from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import Network
from coagent_rllib.pettingzoo.aec import aec_env
from coagent_rllib.pettingzoo.game import features_space


class TurnEnv(MultiAgentEnv):
    """The AEC env as it stands: RLlib's agents are PettingZoo's, and each gets the reward that it learns from."""

    def __init__(self, env: gym.Env | str, network: Network | Mapping[str, Any]) -> None:
        super().__init__()
        self.game = aec_env(env, network)
        self.wiring = self.game.wiring
        self.metadata = dict(self.game.env.metadata)
        self.render_mode = self.game.render_mode
        self._seat(self.game.observation_spaces, self.game.action_spaces)

    def _seat(self, observation_spaces: Mapping[str, Space], action_spaces: Mapping[str, Space]) -> None:
        self.observation_spaces, self.action_spaces = dict(observation_spaces), dict(action_spaces)
        self.possible_agents, self.agents = list(action_spaces), list(action_spaces)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        self.game.reset(seed=seed, options=options or None)
        return self._show([self.due()])

    def step(self, action_dict: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        game = self.game
        agent = self.due()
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


def turn_space(output: Output, units: int, state_size: int = 0) -> Space:
    """Returns the space of a coagent's raw outputs, and after them those of its model's next state.

    The Box is unbounded, so that RLlib does not rescale a draw.
    """
    if output.sizes and not state_size:
        return MultiDiscrete(list(output.sizes) * units)
    return Box(-np.inf, np.inf, (units * (output.width + state_size),), np.float32)


def turn_spaces(wiring: Wiring) -> tuple[dict[str, Space], dict[str, Space]]:
    """Returns the observation space and the action space of each coagent."""
    nodes = wiring.learners.items()
    blueprints = wiring.blueprints
    return (
        {name: features_space(len(node.row)) for name, node in nodes},
        {name: turn_space(node.output, node.units, blueprints[node.policy].state_size) for name, node in nodes},
    )


def outputs_in(node: Node, action: Any) -> np.ndarray:
    """Returns the raw outputs [units, components] in a value of `turn_space`. Any next state follows them."""
    return np.asarray(action).ravel()[: node.units * node.output.width].reshape(node.units, -1)


def split_answer(node: Node, action: Any) -> tuple[np.ndarray, np.ndarray]:
    """Splits a value of `turn_space` into raw outputs and the next state, each [1, units, ...]."""
    outputs = outputs_in(node, action)
    state = np.asarray(action).ravel()[outputs.size :]
    return outputs[None], state.reshape(1, node.units, len(state) // node.units)


class CoagentEnv(TurnEnv):
    """A Gymnasium env and a network, for RLlib's runner. Each coagent is an agent.

    A population takes its units' turns in one. The episode records the env's reward once, under the
    last coagent, so that `episode.get_return()` is the env's. ExecutionMaskCallback gives it to all in training.
    A recurrent model's state lives in the env: it follows the observation, and the next one follows the action.
    """

    def __init__(self, env: gym.Env | str, network: Network | Mapping[str, Any]) -> None:
        super().__init__(env, network)
        self._seat(*turn_spaces(self.wiring))
        self.last_turn = ""
        self.last_executes = np.zeros(0, bool)  # PettingZoo's info["executes"] of each unit on that turn
        # What the module reads on the coming turn, and read on the last. Only `TurnsRunner` tells.
        self.seen: np.ndarray | None = None
        self.last_seen: np.ndarray | None = None
        self.scales_actions = False  # whether a bounded Box output is given from -1 to 1, as stock modules draw it

    def row(self, name: str) -> np.ndarray:
        """Returns what a coagent's model reads: its inputs, any mask, and any state."""
        columns = self.wiring.nodes[name].row
        return self.game.stepper.board[0].take(columns) if len(columns) else np.zeros(1, np.float32)

    def due(self) -> str:
        return self.game.seats[self.game.agent_selection][0].name

    def _answer(self, agent: str, action: Any) -> None:
        game = self.game
        node = self.wiring.nodes[agent]
        executes = []
        action = np.asarray(action)
        outputs = outputs_in(node, action)
        has_state = action.size > outputs.size
        # RLlib's env check and its random actions draw from the whole Box, and so give no categories.
        if has_state and node.output.sizes:
            outputs = outputs.round().clip(0, np.array(node.output.sizes) - 1)
        if mixed := node.output.mixed:
            outputs = np.where(mixed.is_discrete, outputs.round().clip(mixed.low, mixed.high), outputs)
        if self.scales_actions and not node.output.sizes:
            centre, radius = node.output.scale
            outputs = centre + radius * outputs
        if has_state and game.stepper.executed[agent].any():
            game.stepper.remember(node, split_answer(node, action)[1])
        for unit, raw in zip(game.members[agent], outputs, strict=True):
            executes.append(game.infos[unit]["executes"])
            game.step(raw.astype(np.int64) + node.output.low if node.output.sizes else raw)
        self.last_turn = agent
        self.last_executes = np.array(executes)
        self.last_seen, self.seen = self.seen, None

    def _pay(self, last: str) -> dict[str, float]:
        return {last: self.game.env_reward}

    def _show(self, agents: list[str]) -> tuple[dict, dict]:
        game = self.game
        observations = {agent: self.row(agent) for agent in agents}
        executes = {agent: any(game.stepper.executed[agent][0].tolist()) for agent in agents}
        return observations, {agent: {**game.env_info, "executes": executes[agent]} for agent in agents}
