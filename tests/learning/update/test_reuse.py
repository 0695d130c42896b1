"""With uncut weights, batches that older weights drew give the exact gradient at the present ones."""

import copy
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from hypothesis import HealthCheck, Phase, assume, given, settings
from scipy import stats

from coagent_rllib import CoagentError, Network, exact_gradient
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import ModelOptions, build_models, chooser
from coagent_rllib.learning.models.critics import GLOBAL, Critic
from coagent_rllib.learning.update.batch import CreditOptions, build_batch
from coagent_rllib.learning.update.history import as_drawn, at_present
from coagent_rllib.learning.update.reuse import UNCUT, Cuts, Importance
from coagent_rllib.learning.update.update import ascent, theorem
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.model import Model
from coagent_rllib.simulators.vector_envs import vectorise
from tests import networks
from tests.configs import runner_of, small
from tests.learning.update import test_recurrent_gradient as recurrent

GROUPS, GAMMA = 40, 0.9


class Relay(networks.RandomMDP):
    """Three steps. Action 1 pays more the later it comes."""

    def __init__(self):
        super().__init__()
        self.action_space, self.initial_state_distrib = Discrete(2), np.eye(4)[0]
        self.P = {t: {a: [(1.0, min(t + 1, 3), a * (t + 1.0), t >= 2)] for a in range(2)} for t in range(4)}


class Echo(gym.Env):
    """One copy of the recurrent test's env."""

    observation_space = action_space = Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps, self.first = 0, int(self.np_random.integers(2))
        return self.first, {}

    def step(self, action):
        self.steps += 1
        return (
            int(self.np_random.integers(2)),
            2.0 * (action == self.first) - 1,
            self.steps == recurrent.STEPS,
            False,
            {},
        )


gym.register("Relay-v0", Relay)
gym.register("EchoOnce-v0", Echo)

HIDDEN = {"inputs": [], "output": 2, "initial": 0, "model": "tabular"}
READER = {"model": {"kind": "tabular", "logits": [1.5, -1.5, -1.5, 1.5]}}
COUNTER = {"model": {"kind": "tabular", "logits": [2, -2, 0, 0, 0, 0, -2, 2]}}
NETWORKS = {
    "hold": {"one": HIDDEN | {"execute": 0.5}, "act": READER | {"inputs": ["one"]}},
    "population": {"one": HIDDEN | {"units": 2, "execute": 0.7}, "act": COUNTER | {"inputs": ["one"]}},
    "shared": {"one": HIDDEN, "two": HIDDEN | {"policy": "one"}, "act": COUNTER | {"inputs": ["one", "two"]}},
    "all": {
        "one": HIDDEN | {"units": 2, "execute": 0.7, "latency": 1},
        "two": HIDDEN | {"units": 2, "execute": 0.5, "policy": "one"},
        "act": COUNTER | {"inputs": ["one"]},
    },
    "latency": {"one": HIDDEN | {"latency": {"low": 1, "high": 2}}, "act": READER | {"inputs": ["one"]}},
}


def moved(models, change):
    models = copy.deepcopy(models)
    for model in models.values():
        for parameter in model.parameters():
            parameter.data += change(parameter)
    return models


def some_critic(wiring):
    """Its values are wrong, and depend on all that it reads."""
    torch.manual_seed(0)
    critic = Critic(wiring, "shared", Model.read("linear"), ModelOptions())
    for parameter in critic.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return critic


def drawn(env, network, sampler, models, episodes):
    envs = 32 if sampler == "vector" else 4
    with runner_of(small(env, network, sampler, num_envs_per_env_runner=envs)) as runner:
        for name, model in models.items():
            runner.module[name].model.load_state_dict(model.state_dict())
        groups = [runner.rollouts(num_episodes=episodes // GROUPS) for _ in range(GROUPS)]
        return [[as_drawn(rollout, runner.wiring, models) for rollout in group] for group in groups]


def estimates(groups, wiring, models, gamma=GAMMA, cuts=UNCUT, hindsight=False):
    """[groups, parameters]: what training's own update makes of each group, as batches of earlier weights."""
    options = replace(theorem(wiring, gamma), credit=CreditOptions(gamma, cuts=cuts), hindsight=hindsight)
    critic = some_critic(wiring)
    return np.array([np.concatenate([*ascent([], wiring, models, critic, options, own).values()]) for own in groups])


def unweighted(groups, wiring, models):
    """Takes the present weights for those that drew the batches."""
    return [[as_drawn(replace(rollout, logits=None), wiring, models) for rollout in group] for group in groups]


def agrees(found, exact, slack=1e-6):
    limit = stats.t.isf(1e-3 / 2 / len(exact), len(found) - 1)
    return bool((np.abs(found.mean(axis=0) - exact) <= limit * stats.sem(found) + slack).all())


def flat(gradient, models):
    return np.concatenate([np.ravel(gradient[name]) for name in models])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sampler"), [*((name, "vector") for name in NETWORKS), ("all", "turns")])
def test_it_is_the_exact_gradient_and_is_not_without_the_weights(name, sampler):
    network = Network(NETWORKS[name], "act")
    wiring = Wiring(network, Discrete(4), Discrete(2))
    models = build_models(wiring)
    older = moved(models, lambda table: torch.tensor([0.45, -0.45]))
    exact = flat(exact_gradient(Relay(), network, GAMMA).gradient, models)
    groups = drawn("Relay-v0", network, sampler, older, {"hold": 32_000, "all": 1200}.get(name, 8000))
    assert agrees(estimates(groups, wiring, models), exact)
    assert agrees(estimates(groups, wiring, models, hindsight=True), exact)
    assert not agrees(estimates(unweighted(groups, wiring, models), wiring, models), exact)
    if name == "hold":  # each step's own ratio is not enough
        assert not agrees(estimates(groups, wiring, models, cuts=replace(UNCUT, memory=0.0)), exact)


@pytest.mark.slow
def test_a_recurrent_coagent_s_states_are_worked_out_anew(sampler):
    wiring, models = recurrent.problem("gru")
    older = moved(models, lambda parameter: -0.5 * parameter.data)
    groups = drawn("EchoOnce-v0", wiring.network, sampler, older, 12_000 if sampler == "vector" else 2000)
    exact = recurrent.exact(models)
    assert agrees(estimates(groups, wiring, models, recurrent.GAMMA), exact)
    assert not agrees(estimates(unweighted(groups, wiring, models), wiring, models, recurrent.GAMMA), exact)


@pytest.mark.slow
@pytest.mark.parametrize("features", [{}, {"latency": True}, {"signals": True}], ids=["plain", "latency", "signals"])
def test_random_networks_agree(features):
    @settings(
        max_examples=3,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(networks.problems(**features))
    def check(problem):
        try:
            exact = exact_gradient(problem.make_env(), problem.network, problem.gamma).gradient
        except CoagentError:  # too many states for the solver
            assume(False)
        env = vectorise([problem.make_env] * 32)
        wiring = Wiring(problem.network, env.single_observation_space, env.single_action_space)
        models = build_models(wiring)
        torch.manual_seed(0)
        older = moved(models, lambda table: 0.08 * torch.randn_like(table))  # further off, the weights have long tails
        sampler = Sampler(env, wiring, 0)
        rollouts = (sampler.episodes(chooser(older, sampler.rng), 128) for _ in range(GROUPS))
        groups = [[as_drawn(rollout, wiring, older)] for rollout in rollouts]
        found = estimates(groups, wiring, models, problem.gamma, hindsight=True)
        assert agrees(found, flat(exact, models), slack=20 / (128 * GROUPS))  # for entries too rare to be drawn

    check()


@pytest.fixture
def sampled():
    wiring = Wiring(Network(NETWORKS["latency"], "act"), Discrete(4), Discrete(2))
    models = build_models(wiring)
    sampler = Sampler(vectorise([Relay] * 4), wiring, 0)
    return as_drawn(sampler.fragment(chooser(models, sampler.rng), 40), wiring, models), wiring, models


def test_under_unchanged_weights_a_reused_batch_counts_as_a_new_one(sampled):
    rollout, wiring, models = sampled
    critic, options = some_critic(wiring), CreditOptions(GAMMA, 0.8, standardise=True)
    new, old = (build_batch([one], wiring, critic, options) for one in (rollout, at_present(rollout, wiring, models)))
    for name in models:
        np.testing.assert_allclose(old.policies[name].target, new.policies[name].target, atol=1e-6)
    np.testing.assert_allclose(old.critics[GLOBAL].target, new.critics[GLOBAL].target, atol=1e-6)


def test_training_cuts_a_weight_at_2_and_a_trace_at_1(sampled):
    ratios = np.resize([0.5, 1.5, 8.0], sampled[0].valid.shape)
    importance = Importance(replace(sampled[0], log_ratio=np.log(ratios)), Cuts())
    np.testing.assert_allclose(importance.weights()[..., 0], np.minimum(ratios, 2))
    np.testing.assert_allclose(importance.trace[..., 0], np.minimum(ratios, 1))
