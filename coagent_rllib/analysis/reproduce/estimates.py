"""Training's own gradient at fixed tables, as episodes are added."""

from collections.abc import Callable, Mapping
from contextlib import closing

import numpy as np
import torch
from gymnasium.vector import VectorEnv

from coagent_rllib.analysis.gradcheck import sample_episodes
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import PolicyModel, build_models
from coagent_rllib.learning.update.update import ascent, theorem
from coagent_rllib.network.layout.wiring import Wiring

_ENVS = 1024
_EPISODES_IN_AN_ENV = 16  # with fewer, most envs would stand idle while the longest episode ends


def models_at(wiring: Wiring, logits: Mapping[str, np.ndarray]) -> dict[str, PolicyModel]:
    models = build_models(wiring)
    for name, model in models.items():
        table = next(model.parameters()).detach()
        table.copy_(torch.as_tensor(logits[name]).reshape(table.shape))
    return models


def running_estimates(
    make_envs: Callable[[int], VectorEnv],
    wiring: Wiring,
    logits: Mapping[str, np.ndarray],
    counts: np.ndarray,
    seed: np.random.SeedSequence,
) -> dict[str, np.ndarray]:
    """Estimates each policy's gradient at γ = 1 from the first `counts[k]` episodes: [len(counts), entries]."""
    models = models_at(wiring, logits)
    settings = theorem(wiring, 1)
    totals = {name: np.zeros((len(counts), table.size)) for name, table in logits.items()}
    for stage, (more, stream) in enumerate(zip(np.diff(counts, prepend=0), seed.spawn(len(counts)), strict=True)):
        with closing(make_envs(int(min(more, np.clip(more // _EPISODES_IN_AN_ENV, 128, _ENVS))))) as envs:
            for rollout in sample_episodes(Sampler(envs, wiring, stream), models, more):
                for name, move in ascent([rollout], wiring, models, None, settings).items():
                    totals[name][stage] += len(rollout.episodes) * move
    return {name: total.cumsum(axis=0) / counts[:, None] for name, total in totals.items()}
