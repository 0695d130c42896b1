"""Lets a stock baseline's modules choose the coagents' outputs, so that it is evaluated like any other policy."""

from typing import Any

import numpy as np
import torch
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.core.columns import Columns
from ray.rllib.utils.spaces.space_utils import unsquash_action

from coagent_rllib.engine.stepper import Chooser
from coagent_rllib.network.network import agent_names
from coagent_rllib.network.wiring import Node, Wiring
from coagent_rllib.rllib.drivers.baseline_envs import mixed_raw


def stock_chooser(runner: Any, wiring: Wiring, rng: np.random.Generator) -> Chooser:
    filters = [c._filters for c in runner._env_to_module.connectors if isinstance(c, MeanStdFilter) and c._filters]

    def outputs(node: Node, agent: str, inputs: np.ndarray) -> np.ndarray:
        module, width = runner.module[runner.config.policy_mapping_fn(agent)], wiring.blueprints[node.policy].width
        seen = np.zeros((len(inputs), *module.observation_space.shape), np.float32)  # only a critic reads the rest
        seen[:, : inputs.shape[1]] = inputs
        if filters:
            seen[:, :width] = filters[0][agent](seen, update=False)[:, :width]  # a mask stays as it is
        logits = module.forward_exploration({Columns.OBS: torch.from_numpy(seen)})[Columns.ACTION_DIST_INPUTS]
        drawn = module.get_exploration_action_dist_cls().from_logits(logits).sample()
        if node.output.mixed:
            pairs = zip(*(half.numpy() for half in drawn), strict=True)
            return np.array([mixed_raw(node.output, unsquash_action(one, module.action_space.spaces)) for one in pairs])
        drawn = drawn.numpy()
        if node.output.sizes:
            return drawn.reshape(len(inputs), -1).astype(np.float32)
        return np.array([node.output.raw(unsquash_action(one, module.action_space), agent) for one in drawn])

    def choose(node: Node, inputs: np.ndarray, state: np.ndarray, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        with torch.random.fork_rng(devices=[]), torch.no_grad():  # training's own random numbers stay as they are
            torch.default_generator.manual_seed(int(rng.integers(2**62)))
            return np.stack([outputs(node, agent, inputs) for agent in agent_names(node.name, node.coagent)], 1), state

    return choose
