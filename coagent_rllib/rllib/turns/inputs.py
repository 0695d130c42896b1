"""What the modules read, once the user's env-to-module connectors have run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from ray.rllib.core.columns import Columns

from coagent_rllib.rllib.turns.env import CoagentEnv


def settle_inputs(
    batch: Mapping[str, Any], rows: Mapping[str, Sequence[tuple[str, str]]], envs: Mapping[str, CoagentEnv]
) -> None:
    """Puts the true action masks and states back into `batch`, and tells each env what its coagent will read.

    `rows` has, by module, the episode and the coagent of each row. `envs` is keyed by episode.
    """
    for policy, owners in rows.items():
        inputs = batch[policy][Columns.OBS]
        (episode_id, name) = owners[0]
        wiring = envs[episode_id].wiring
        blueprint = wiring.blueprints[wiring.nodes[name].policy]
        if inputs.shape[1:] != (max(1, blueprint.row_width),):
            continue  # the module says what is wrong
        if blueprint.row_width > blueprint.width:
            true = np.stack([envs[episode_id].row(owner)[blueprint.width :] for episode_id, owner in owners])
            inputs[:, blueprint.width :] = torch.from_numpy(true).to(inputs)
        for (episode_id, _), seen in zip(owners, inputs.float().numpy(force=True).copy(), strict=True):
            envs[episode_id].seen = seen
