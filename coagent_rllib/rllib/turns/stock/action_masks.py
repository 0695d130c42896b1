"""Keeps a stock module's draws within the coagent's action mask."""

from typing import Any

import numpy as np
import torch
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns

from coagent_rllib.errors import CoagentError
from coagent_rllib.network.layout.wiring import MASK

EXCLUDED = -1e9  # the logit of an illegal output, by which the learner knows it too


class ApplyActionMasks(ConnectorV2):
    """Rules out illegal outputs before RLlib draws. It reads the masks from the envs, past any filter."""

    def __init__(self, input_observation_space: Any = None, input_action_space: Any = None) -> None:
        super().__init__(input_observation_space, input_action_space)
        self.all_notes: dict[int, Any] = {}  # by the env's index

    def __call__(
        self, *, batch: dict[str, Any], episodes: list[Any], shared_data: dict[str, Any], **kwargs: Any
    ) -> dict[str, Any]:
        all_notes = {episode.id_: self.all_notes[index] for index, episode in enumerate(episodes)}
        for module, rows in shared_data["memorized_map_structure"].items():
            masks = [_mask(all_notes[episode_id], agent) for episode_id, agent in rows]
            if any(mask is not None for mask in masks):
                _restrict(module, batch[module], masks)
        return batch


def _mask(notes: Any, agent: str) -> np.ndarray | None:
    game = notes.game
    (node, units) = notes.seats[agent]
    if node.name not in game.wiring.masks:
        return None
    by_unit = game.stepper.board[0, game.wiring.places[node.name + MASK]].reshape(node.units, -1)
    idle = ~game.stepper.executed[node.name][0, :, None]  # whose mask may allow nothing
    return ((by_unit > 0) | idle)[units].ravel()


def _restrict(module: str, outputs: dict[str, Any], masks: list[np.ndarray | None]) -> None:
    logits = outputs[Columns.ACTION_DIST_INPUTS]
    legal = np.stack([np.ones(logits.shape[-1], bool) if mask is None else mask for mask in masks])
    illegal = ~torch.as_tensor(legal, device=logits.device).reshape(logits.shape)
    if Columns.ACTIONS in outputs and (logits.softmax(-1)[illegal] > 1e-9).any():
        raise CoagentError(
            f"the module of {module!r} draws its own actions, and does not apply the action mask that ends its "
            "observation. Let it return only action_dist_inputs, or use CoagentPPOConfig."
        )
    outputs[Columns.ACTION_DIST_INPUTS] = logits.masked_fill(illegal, EXCLUDED)
