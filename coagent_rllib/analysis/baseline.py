"""Fits a critic to fixed policies. As a baseline it cuts a gradient's noise, and leaves its mean alone."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.critics import Critic
from coagent_rllib.learning.optimizers.kinds import make_optimizer
from coagent_rllib.learning.update.objectives import ValueObjective
from coagent_rllib.learning.update.update import UpdateSettings, update
from coagent_rllib.network.layout.wiring import Wiring

_RATES = (3e-2, 1e-2, 3e-3)  # one update at each, so that later ones bootstrap from a critic that has learnt
_MINIBATCH, _MINIBATCHES = 256, 120  # env steps in one, and about how many make an update


def fit_critic(
    critic: Critic,
    pilot: Rollout,
    wiring: Wiring,
    models: Mapping[str, PolicyModel],
    settings: UpdateSettings,
    rng: np.random.Generator,
) -> None:
    """Fits the critic to `pilot`. The gradient must be estimated on other episodes, or the baseline would bias it."""
    epochs = max(1, round(_MINIBATCH * _MINIBATCHES / pilot.env_steps()))
    settings = replace(settings, policies={}, critic=ValueObjective(), epochs=epochs, minibatch_size=_MINIBATCH)
    optimizer = make_optimizer(list(critic.parameters()), {})

    def step(modules: list[str]) -> None:
        optimizer.step()
        optimizer.zero_grad()

    for rate in _RATES:
        optimizer.param_groups[0]["lr"] = rate
        update([pilot], wiring, models, critic, settings, step, shuffle=rng)
