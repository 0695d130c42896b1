"""One env's shortcuts against the batched rules."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from hypothesis import given, settings
from hypothesis import strategies as st

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network, architectures
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.learning.models import ModelOptions, build_models, chooser
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing.spaces import pick, stack
from tests.networks import problems


def shaken(wiring, **options):
    """Models whose every weight and moment matters."""
    torch.manual_seed(0)
    models = build_models(wiring, ModelOptions(**options))
    for model in models.values():
        for parameter in model.parameters():
            parameter.detach().add_(0.3 * torch.randn_like(parameter))
        if model.standardiser is not None:
            model.standardiser.add_samples(np.random.default_rng(0).normal(0.3, 0.05, (9, model.blueprint.width)))
    return models


class Twice:
    """A generator that gives both of two envs the numbers that a single one would get."""

    def __init__(self, seed):
        self._rng = np.random.default_rng(seed)

    def __getattr__(self, name):
        def draw(size, *arguments):
            return getattr(self._rng, name)(
                size=(1, *size[1:]), **dict(zip(["dtype"], arguments, strict=False))
            ).repeat(2, 0)

        return draw


def play_both(env, wiring, models, steps):
    batched, single = Stepper(wiring, 2, Twice(1)), Stepper(wiring, 1, np.random.default_rng(1))
    pairs = (batched, chooser(models, batched.rng)), (single, chooser(models, single.rng, one_row=True))
    ended = True
    for step in range(steps):
        if ended:
            observation, info = env.reset(seed=step)
            batched.restart(), single.restart()
        batched.observe(stack(wiring.observation_space, [observation] * 2), [info] * 2)
        single.observe_one(observation, info)
        for _ in range(wiring.network.substeps):
            for stepper, choose in pairs:
                for node in wiring.nodes.values():
                    stepper.turn(node, choose)
                stepper.advance()
            np.testing.assert_equal(single.executed, {name: both[:1] for name, both in batched.executed.items()})
            np.testing.assert_allclose(single.critic_inputs(), batched.critic_inputs()[:1], atol=1e-3)
        action = pick(wiring.action_space, batched.action(), 0)
        np.testing.assert_allclose(single.action_one(), action, atol=1e-3)
        observation, _, terminated, truncated, info = env.step(action)
        ended = terminated or truncated


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.booleans().flatmap(problems))
def test_random_networks_draw_the_same(problem):
    env = problem.make_env()
    wiring = Wiring(problem.network, env.observation_space, env.action_space)
    play_both(env, wiring, build_models(wiring), 40)


@pytest.mark.parametrize(
    ("name", "network", "options"),
    [
        ("Pendulum-v1", architectures.learned_hold(0.3), {"normalize_observations": True}),
        ("Pendulum-v1", architectures.learned_hold(0.3, model={"hidden": [200, 200]}), {}),
        ("CartPole-v1", architectures.option_critic(), {"activation": "relu", "normalize_observations": True}),
        ("CartPole-v1", architectures.multi_rate((3, 5)), {"activation": "silu"}),
        ("Acrobot-v1", architectures.recurrent_memory(3), {"activation": "elu"}),
        ("CartPole-v1", architectures.stochastic_mlp([8]), {"normalize_observations": True}),
    ],
)
def test_dense_models_draw_the_same(name, network, options):
    env = gym.make(name)
    wiring = Wiring(network, env.observation_space, env.action_space)
    play_both(env, wiring, shaken(wiring, **options), 250)


def holder(action_space):
    action = {"a": "act"} if isinstance(action_space, Dict) else "act"
    network = Network({"act": Coagent(["obs"], execute={"every": 4})}, action)
    wiring = Wiring(network, Box(-1, 1, (3,)), action_space)
    return CoagentPolicy(wiring, shaken(wiring))


@pytest.mark.parametrize("nested", [False, True])
def test_changing_an_action_leaves_the_held_one(nested):
    policy = holder(Dict(a=Box(-1, 1, (2,))) if nested else Box(-1, 1, (2,)))
    first = policy.act(np.zeros(3, np.float32))
    kept = copy.deepcopy(first)
    (first["a"] if nested else first)[:] = 7
    np.testing.assert_equal(policy.act(np.zeros(3, np.float32)), kept)


@pytest.mark.parametrize(
    ("observation", "words"),
    [
        (np.array([0, np.nan, 0]), "feature 1"),
        (np.array([np.inf, -np.inf, 0]), "feature 0"),
        (np.zeros(1), "does not fit"),
        (np.zeros(4), "does not fit"),
    ],
)
def test_a_held_step_still_checks_its_observation(observation, words):
    policy = holder(Discrete(2))
    policy.act(np.zeros(3))
    with pytest.raises(CoagentError, match=words):
        policy.act(observation)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda policy: pickle.loads(pickle.dumps(policy))])
@pytest.mark.parametrize("before", [0, 6])
def test_a_copy_goes_on_as_the_policy_does(duplicate, before):
    wiring = Wiring(architectures.learned_hold(0.3), Box(-1, 1, (3,)), Box(-1, 1, (2,)))
    policy, seen = CoagentPolicy(wiring, shaken(wiring)), np.random.default_rng(0).uniform(-1, 1, (40, 3))
    for observation in seen[:before]:
        policy.act(observation)
    twin = duplicate(policy)
    np.testing.assert_equal(*([each.act(observation) for observation in seen] for each in (policy, twin)))
