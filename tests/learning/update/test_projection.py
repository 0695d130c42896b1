"""The projection that keeps a settled gate within its budget."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete

from coagent_rllib import Coagent, Network, When, architectures
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import ModelOptions, build_models, chooser
from coagent_rllib.learning.update import projection
from coagent_rllib.learning.update.prices import Price
from coagent_rllib.network.layout.wiring import Wiring
from tests.configs import small
from tests.learning.update.test_prices import LINEAR, QUICK, Chase

STEPS = 20_000
# Each opens on half of the steps at first. The last is asked on every other step, and then opens nearly always.
GATES = {
    "mlp": ({}, 1, None),
    "table": ({"inputs": [], "model": "tabular"}, 0, None),
    "three values": ({"output": Discrete(3, start=-1), "model": {"prior": [0.5, 0.3, 0.2]}}, -1, None),
    "population": ({"units": 3, "model": "linear"}, 1, 3),
    "slow": ({"execute": {"every": 2}, "model": {"prior": [0.1, 0.9]}}, 1, None),
}


def projected(kind, budget, price):
    """The rate before, and on new episodes after."""
    gate, equals, units = GATES[kind]
    watched = Coagent(["obs"], 2, When("gate", equals), units=units, execute_first=True, execution_budget=budget)
    coagents = {"gate": Coagent(**{"inputs": ["obs"], "output": 2} | gate), "watched": watched, "act": Coagent(["obs"])}
    env = gym.make_vec("CartPole-v1", 64)
    wiring = Wiring(Network(coagents, "act"), env.single_observation_space, env.single_action_space)
    torch.manual_seed(0)
    models, sampler = build_models(wiring, ModelOptions(normalize_observations=True)), Sampler(env, wiring, 0)
    before = sampler.fragment(chooser(models, sampler.rng), STEPS)
    projection.keep_within({"watched": price}, [before], wiring, models)
    assert all(parameter.grad is None for model in models.values() for parameter in model.parameters())
    after = sampler.fragment(chooser(models, sampler.rng), STEPS)
    return [rollout.executed["watched"][rollout.valid].mean() for rollout in (before, after)]


def near(rate):
    return pytest.approx(rate, abs=4 * 0.5 / STEPS**0.5)


@pytest.mark.parametrize("kind", GATES)
def test_a_settled_gate_is_brought_back_to_its_budget(kind):
    price = Price(within=projection.SETTLED)
    before, after = projected(kind, 0.4, price)
    assert before != near(0.4)
    assert after == near(0.4)
    assert 0.4 * np.exp(price.excess) == near(before)


def test_it_is_kept_from_falling_only_while_executions_have_a_price():
    assert projected("mlp", 0.8, Price(price=1, within=projection.SETTLED))[1] == near(projection.LOWEST * 0.8)
    before, after = projected("mlp", 0.8, Price(within=projection.SETTLED))
    assert after == near(before)


@pytest.mark.parametrize(("budget", "within"), [(0.4, projection.SETTLED - 1), (0.2, projection.SETTLED)])
def test_a_gate_that_has_not_settled_or_has_gone_far_is_left_to_the_price(budget, within):
    price = Price(within=within)
    before, after = projected("mlp", budget, price)
    assert after == near(before)
    assert price.within < projection.SETTLED


@pytest.mark.slow
def test_late_updates_stay_within_the_budget_at_a_constant_lr(build, monkeypatch):
    """One run's share is 0.05 with a standard deviation of 0.03, and without the projection 0.36 with one of 0.08."""

    def share_over(seed):
        settings = QUICK | {"train_batch_size_per_learner": 2048, "minibatch_size": 512, "seed": seed}
        algorithm = build(small(Chase, architectures.learned_hold(0.2, **LINEAR), **settings))
        rates = [algorithm.train()["env_runners"]["execution_rate"]["act"] for _ in range(60)][20:]
        return np.mean(np.array(rates) > 0.2 + 3 * (0.2 * 0.8 / 2048) ** 0.5)

    assert np.mean([share_over(seed) for seed in range(6)]) <= 0.1
    monkeypatch.setattr(projection, "SETTLED", np.inf)
    assert np.mean([share_over(seed) for seed in range(4)]) > 0.2


@pytest.mark.parametrize(("last", "projects"), [(0, False), (0.01, True)])
def test_a_gate_whose_lr_falls_to_zero_is_left_free(build, monkeypatch, last, projects):
    calls = []
    monkeypatch.setattr(projection, "SETTLED", 0)
    monkeypatch.setattr(projection, "_project", lambda *arguments: calls.append(arguments))
    monkeypatch.setattr(projection, "_FURTHEST", np.inf)
    overrides = {"algorithm_config_overrides_per_module": {"gate": {"lr": [[0, 0.01], [10**6, last]]}}}
    config = small(Chase, architectures.learned_hold(0.2, period=2, **LINEAR), **QUICK).rl_module(**overrides)
    build(config).train()
    assert bool(calls) == projects
