"""Lets a stock baseline's modules choose the coagents' outputs, so that it is evaluated like any other policy."""

from typing import Any

import numpy as np
import torch
import tree
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.core.columns import Columns
from ray.rllib.utils.spaces.space_utils import unsquash_action

from coagent_rllib.engine.transition import AtomicStep, Observer, Transition
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import agent_names
from coagent_rllib.rllib.baselines.envs import mixed_raw


class StockChooser(Observer):
    """Keeps the states of recurrent modules itself. As in training, they advance on `every_turn` or on executions."""

    def __init__(self, runner: Any, wiring: Wiring, rng: np.random.Generator, every_turn: bool) -> None:
        self._wiring, self._rng, self._every_turn = wiring, rng, every_turn
        pieces = runner._env_to_module.connectors
        self._filters = [piece._filters for piece in pieces if isinstance(piece, MeanStdFilter) and piece._filters]
        self._agents = {name: agent_names(name, node.coagent) for name, node in wiring.learners.items()}
        mapping = runner.config.policy_mapping_fn
        self._modules = {agent: runner.module[mapping(agent)] for own in self._agents.values() for agent in own}
        self._recurrent = {agent for agent, module in self._modules.items() if module.get_initial_state()}
        self._states: dict[str, Any] = {}  # by agent, with a row for each env

    def on_start(self, envs: int) -> None:
        for agent in self._recurrent:  # RLlib's LSTM starts at 0
            first = self._modules[agent].get_initial_state()
            self._states[agent] = tree.map_structure(lambda part: torch.zeros(envs, *part.shape), first)

    def __call__(self, node: Node, inputs: np.ndarray, state: np.ndarray, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        with torch.random.fork_rng(devices=[]):  # training's own random numbers stay as they are
            torch.default_generator.manual_seed(int(self._rng.integers(2**62)))
            return np.stack([self._draw(node, agent, inputs, rows) for agent in self._agents[node.name]], 1), state

    def on_atomic_step(self, step: AtomicStep) -> None:
        for name, node in self._wiring.learners.items():
            for unit, agent in enumerate(self._agents[name]):
                rows = np.flatnonzero(step.executed[name][:, unit] | self._every_turn)
                if agent in self._recurrent and len(rows):
                    after = self._run(node, agent, step.board[rows][:, node.columns], rows)[Columns.STATE_OUT]
                    for kept, new in zip(tree.flatten(self._states[agent]), tree.flatten(after), strict=True):
                        kept[rows] = new

    def on_env_step(self, transition: Transition) -> None:
        for part in tree.flatten(self._states):
            part[transition.answer.done] = 0

    @torch.no_grad()
    def _run(self, node: Node, agent: str, inputs: np.ndarray, rows: Any) -> dict[str, Any]:
        module = self._modules[agent]
        width = self._wiring.blueprints[node.policy].width
        seen = np.zeros((len(inputs), *module.observation_space.shape), np.float32)  # only a critic reads the rest
        seen[:, : inputs.shape[1]] = inputs
        if self._filters:
            seen[:, :width] = self._filters[0][agent](seen, update=False)[:, :width]  # a mask stays as it is
        if agent not in self._states:
            return module.forward_exploration({Columns.OBS: torch.from_numpy(seen)})
        state = tree.map_structure(lambda part: part[rows], self._states[agent])
        found = module.forward_exploration({Columns.OBS: torch.from_numpy(seen)[:, None], Columns.STATE_IN: state})
        return found | {Columns.ACTION_DIST_INPUTS: found[Columns.ACTION_DIST_INPUTS][:, 0]}

    def _draw(self, node: Node, agent: str, inputs: np.ndarray, rows: Any) -> np.ndarray:
        module = self._modules[agent]
        logits = self._run(node, agent, inputs, rows)[Columns.ACTION_DIST_INPUTS]
        drawn = module.get_exploration_action_dist_cls().from_logits(logits).sample()
        if node.output.mixed:
            pairs = zip(*(half.numpy() for half in drawn), strict=True)
            return np.array([mixed_raw(node.output, unsquash_action(one, module.action_space.spaces)) for one in pairs])
        drawn = drawn.numpy()
        if node.output.sizes:
            return drawn.reshape(len(inputs), -1).astype(np.float32)
        return np.array([node.output.raw(unsquash_action(one, module.action_space), agent) for one in drawn])
