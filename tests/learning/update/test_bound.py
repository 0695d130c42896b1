"""`max_kl` bounds the step of the whole network, where PPO's clip bounds only each unit's."""

import math

import numpy as np
import pytest
import torch

from coagent_rllib import architectures
from coagent_rllib.engine.sampler import Sampler
from coagent_rllib.learning.models import build_models, chooser
from coagent_rllib.learning.update.batch import CreditOptions
from coagent_rllib.learning.update.bound import cap
from coagent_rllib.learning.update.losses import Objective
from coagent_rllib.learning.update.optimizers import make_optimizer
from coagent_rllib.learning.update.update import Recipe, update
from coagent_rllib.multiagent.registry import make_vector_env
from coagent_rllib.network.wiring import Wiring


@pytest.mark.parametrize(
    ("divergences", "expected"), [([1, 2], math.inf), ([], math.inf), ([1, 100], 5), ([100, 1, 50], 2.5), ([9, 9], 3)]
)
def test_those_that_moved_little_keep_their_step_and_the_others_share_the_rest(divergences, expected):
    assert cap(np.array(divergences, float), 6) == expected


def divergence_of_an_update(units, max_kl):
    """For each env step, over all units and the whole batch, by torch's own formula."""
    torch.manual_seed(0)
    env = make_vector_env("CartPole-v1", {}, 16)
    wiring = Wiring(architectures.stochastic_mlp([units], 0.5), env.single_observation_space, env.single_action_space)
    models, sampler = build_models(wiring), Sampler(env, wiring, 0)
    rollout = sampler.episodes(chooser(models, sampler.rng), 32)
    optimizers = {name: make_optimizer(list(model.parameters()), {}) for name, model in models.items()}
    optimizers["layer1"].param_groups[0]["lr"] = 0.02

    def outputs():
        inputs = {name: rollout.inputs(node, rollout.executions(name)) for name, node in wiring.nodes.items()}
        with torch.no_grad():
            return {
                k: torch.distributions.Bernoulli(logits=models[k](torch.tensor(x))[..., 0]) for k, x in inputs.items()
            }

    def step(names):
        for name in names:
            optimizers[name].step()
            optimizers[name].zero_grad()

    before, objectives = outputs(), dict.fromkeys(models, Objective(clip=0.2))
    recipe = Recipe(CreditOptions(0.99, standardise=True), objectives, epochs=4, minibatch_size=256, max_kl=max_kl)
    update([rollout], wiring, models, None, recipe, step)
    each = {name: torch.distributions.kl_divergence(before[name], now).numpy() for name, now in outputs().items()}
    executed = {name: rollout.executed[name][rollout.valid] for name in each}
    return sum(float(each[name][mask[mask.any(axis=1)]].sum()) for name, mask in executed.items()) / rollout.env_steps()


def test_the_clip_alone_lets_the_step_grow_with_the_units():
    assert divergence_of_an_update(512, None) > 8 * divergence_of_an_update(32, None) > 0.08


@pytest.mark.parametrize("units", [32, 512])
def test_the_bound_holds_at_any_size_and_is_used_up(units):
    assert divergence_of_an_update(units, 0.01) == pytest.approx(0.01, rel=0.15)


def test_a_bound_that_is_not_reached_changes_nothing():
    assert divergence_of_an_update(32, 100) == divergence_of_an_update(32, None)
