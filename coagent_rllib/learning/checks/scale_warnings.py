"""Warns of inputs and rewards on a scale at which little is learned."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coagent_rllib.engine.recording.boards import chunks
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.errors import warn
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.update.batch import Batch, ModelBatch, clipped

_LARGE, _SMALL = 25.0, 0.003  # a tanh layer is saturated by the first, and hardly sees the second
_OFFSET = 100.0  # spreads of the rewards
_FEWEST = 32  # rows from which a spread is believed


def check_scales(
    batch: Batch, rollouts: Sequence[Rollout], models: Mapping[str, PolicyModel], clip_rewards: Any
) -> str | None:
    """Warns, and returns the diagnosis of inputs that are far from unit scale, if any are."""
    diagnosis = None
    for name, rows in batch.policies.items():
        if problem := _misscaled(models[name], rows):
            warn(f"the inputs of {name!r} {problem}, so it may learn little. Turn on normalize_observations.")
            diagnosis = f"The inputs of {name!r} {problem}, far from unit scale. Turn on normalize_observations."
            break
    rewards = np.concatenate([clipped(one.reward[one.valid & one.moved], clip_rewards) for one in rollouts])
    lasting = any((one.step[one.valid] >= one.substeps).any() for one in rollouts)
    if (
        lasting
        and len(rewards) >= _FEWEST
        and 1e-9 * abs(rewards.mean()) < rewards.std() < abs(rewards.mean()) / _OFFSET
    ):
        warn(
            f"the rewards are {rewards.mean():.3g} ± {rewards.std():.2g}, so the critic's errors may drown their "
            "differences. Subtract the constant in the env or with TransformReward, or lower gamma."
        )
    return diagnosis


def _misscaled(model: PolicyModel, rows: ModelBatch) -> str | None:
    segments = model.blueprint.segments
    real = np.repeat([s.standardised and not s.pixels for s in segments], [s.width for s in segments]).astype(bool)
    own_module = model.blueprint.model.kind == "custom"  # which may scale them itself
    if model.options.normalize_observations or own_module or not real.any() or len(rows.inputs) < _FEWEST:
        return None
    inputs = next(chunks(rows.inputs))[:, : len(real)][:, real].astype(np.float64)
    if (size := np.sqrt(np.square(inputs).mean(axis=0)).max()) > _LARGE:
        return f"have values of about {size:.3g}"
    if 0 < (spread := inputs.std(axis=0).max()) < _SMALL:
        return f"vary by only {spread:.2g}"
    return None
