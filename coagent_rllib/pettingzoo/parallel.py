"""A coagent network as a simultaneous-move PettingZoo env."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from coagent_rllib.engine.walk import Walk, layer_by_layer
from coagent_rllib.network.network import Network
from coagent_rllib.pettingzoo.game import Game


class CoagentParallelEnv(Game, ParallelEnv):
    def __init__(self, env: gym.Env | str, network: Network | Mapping[str, Any]) -> None:
        super().__init__(env, network)
        layers, functions = layer_by_layer(self.wiring)
        self.walk = Walk(self.stepper, layers, functions)
        self.turns_per_atomic_step = len(layers)

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        self._begin(seed, options)
        return self._ask(over=False)

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        self._require_episode()
        for node in self.walk.asked:
            for agent in self.members[node.name]:
                self._take(agent, actions.get(agent))
        rewards = self._by_agent(self._end_atomic_step()) if self.walk.answer() else dict.fromkeys(self.agents, 0.0)
        over = self.terminated or self.truncated
        observations, infos = self._ask(over)
        terminations = dict.fromkeys(self.agents, self.terminated)
        truncations = dict.fromkeys(self.agents, self.truncated)
        if over:
            self.agents = []
        return observations, rewards, terminations, truncations, infos

    def _ask(self, over: bool) -> tuple[dict[str, np.ndarray], dict[str, dict[str, Any]]]:
        due = set() if over else {node.name for node in self.walk.ask()}
        observations = {agent: self._local_state(node) for agent, (node, _) in self.seats.items()}
        return observations, {agent: self._info(agent, node.name in due) for agent, (node, _) in self.seats.items()}


def parallel_env(env: gym.Env | str, network: Network | Mapping[str, Any]) -> CoagentParallelEnv:
    """Makes the simultaneous-move form of `aec_env`.

    An atomic step takes one `step` for each of `network.layers`, since a coagent answers only after those that it
    reads. All agents are asked each time, and `info["executes"]` is false outside the layer that is due. So for a deep
    network `aec_env` is cheaper.
    """
    return CoagentParallelEnv(env, network)
