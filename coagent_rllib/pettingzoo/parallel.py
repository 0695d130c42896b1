"""A coagent network as a simultaneous-move PettingZoo env."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from coagent_rllib.network.layout.wiring import Node
from coagent_rllib.network.network import Network
from coagent_rllib.pettingzoo.game import Game


class CoagentParallelEnv(Game, ParallelEnv):
    def __init__(self, env: gym.Env | str, network: Network | Mapping[str, Any]) -> None:
        super().__init__(env, network)
        nodes, depth = self.wiring.nodes, dict[str, int]()
        for name, node in nodes.items():  # a function takes no sub-step: it runs before the layer of its depth
            needs = nodes.keys() & {*node.coagent.inputs, node.coagent.execute.trigger}
            depth[name] = max((depth[other] + nodes[other].coagent.learns for other in needs), default=0)
        count = 1 + max(depth[name] for name in self.wiring.learners)
        self._layers: list[list[Node]] = [[] for _ in range(count)]
        self._functions: list[list[Node]] = [[] for _ in range(count + 1)]
        for name, node in nodes.items():
            (self._layers if node.coagent.learns else self._functions)[depth[name]].append(node)
        self.turns_per_atomic_step = len(self._layers)
        self._layer = 0

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        self._begin(seed, options)
        self._layer = 0
        return self._ask(over=False)

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        self._require_episode()
        for node in self._layers[self._layer]:
            for agent in self.members[node.name]:
                self._take(agent, actions.get(agent))
            self.stepper.deliver(node, self.stepper.drawn[node.name])
        self._layer = (self._layer + 1) % len(self._layers)
        self._call(self._functions[-1] if self._layer == 0 else [])
        paid, *ends = self._end_atomic_step() if self._layer == 0 else (None, False, False)
        over = any(ends)
        observations, infos = self._ask(over)
        rewards = self._by_agent(paid) if paid else dict.fromkeys(self.agents, 0.0)
        terminations, truncations = (dict.fromkeys(self.agents, part) for part in ends)
        if over:
            self.agents = []
        return observations, rewards, terminations, truncations, infos

    def _ask(self, over: bool) -> tuple[dict[str, np.ndarray], dict[str, dict[str, Any]]]:
        asked = [] if over else self._layers[self._layer]
        self._call([] if over else self._functions[self._layer])
        for node in asked:
            self.stepper.start(node)
        due = {node.name for node in asked}
        observations = {agent: self._local_state(node) for agent, (node, _) in self.seats.items()}
        return observations, {agent: self._info(agent, node.name in due) for agent, (node, _) in self.seats.items()}


def parallel_env(env: gym.Env | str, network: Network | Mapping[str, Any]) -> CoagentParallelEnv:
    """Makes an env in which all agents answer at once, on one sub-step for each layer of inputs. An answer
    counts only where `info["executes"]` is true."""
    return CoagentParallelEnv(env, network)
