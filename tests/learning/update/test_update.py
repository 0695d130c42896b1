"""The one update, without RLlib."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from coagent_rllib import Network
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import build_models, chooser
from coagent_rllib.learning.optimizers.kinds import make_optimizer
from coagent_rllib.learning.update.update import ascent, theorem
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.registry import make_vector_env
from tests.configs import toy


def sampled(envs, **script):
    env = make_vector_env(toy("Script"), {"rewards": [1, 2, 4], **script}, envs)
    wiring = Wiring(
        Network({"act": {"model": "tabular"}}, "act"), env.single_observation_space, env.single_action_space
    )
    models, sampler = build_models(wiring), Sampler(env, wiring, 0)
    return sampler.episodes(chooser(models, sampler.rng), 12), wiring, models


@pytest.mark.parametrize(("by_episode", "denominator"), [(True, 12), (False, 36)])
def test_the_step_is_the_theorems_sum_over_the_recipes_denominator(by_episode, denominator):
    rollout, wiring, models = sampled(4)
    credit = np.array([3, 2, 1])[rollout.step[rollout.valid]]  # γ^t G_t, at γ = 0.5
    towards_one = (credit * (rollout.outputs["act"][rollout.valid].ravel() - 0.5)).sum() / denominator
    found = ascent([rollout], wiring, models, None, replace(theorem(wiring, 0.5), by_episode=by_episode))
    assert towards_one != 0
    assert found["act"] == pytest.approx([-towards_one, towards_one], abs=1e-6)


@pytest.mark.parametrize("envs", [1, 4])
def test_the_parts_of_a_rollout_add_up_to_it(envs):
    rollout, wiring, models = sampled(envs, terminates=False, truncates=True)
    parts, settings = rollout.split(3), theorem(wiring, 0.5)
    assert [len(part.final) for part in parts] == [part.ends.sum() for part in parts]
    assert len(parts) == 3
    total = sum(part.ends.sum() * ascent([part], wiring, models, None, settings)["act"] for part in parts)
    assert total == pytest.approx(12 * ascent([rollout], wiring, models, None, settings)["act"], abs=1e-5)


@pytest.mark.parametrize(
    ("stock", "settings"), [(torch.optim.Adam, {"weight_decay": 0.1}), (torch.optim.SGD, {"momentum": 0.9})]
)
def test_our_optimisers_step_as_torchs_do(stock, settings):
    ours, theirs = (torch.nn.Parameter(torch.arange(5.0)) for _ in range(2))
    optimizers = make_optimizer([ours], {"type": stock.__name__, **settings}), stock([theirs], fused=True, **settings)
    for step in range(3):
        for parameter, optimizer in zip((ours, theirs), optimizers, strict=True):
            parameter.grad = torch.sin(parameter.detach() + step)
            optimizer.step()
    assert ours.tolist() == theirs.tolist() != list(range(5))
