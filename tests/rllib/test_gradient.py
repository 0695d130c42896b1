"""The sampled gradient, and a real update, against the exact gradient."""

import copy
import functools
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings

from coagent_rllib import Network, exact_gradient
from coagent_rllib.analysis.gradcheck import cosine_distance, horizon, sample_episodes
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import build_models
from coagent_rllib.learning.update import credit
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.rllib import CoagentPGConfig, CoagentPPOConfig
from coagent_rllib.simulators.registry import make_vector_env
from coagent_rllib.simulators.vector_envs import vectorise
from tests import networks
from tests.configs import GRID, runner_of, small, toy, train_once
from tests.estimates import estimate_gradient

SGD = {"optimizer": {"type": "sgd"}, "lr": 1.0}
PPO_FIRST_STEP = {
    "num_epochs": 1,
    "minibatch_size": None,
    "lambda_": 1.0,
    "discount_weighting": True,
    "batch_mode": "complete_episodes",
}
# On Match this has a gradient that a few thousand episodes show clearly, at unequal rates.
SHARP = Network(
    {
        "look": {"inputs": ["obs"], "output": 2, "execute": 0.6, "model": {"kind": "tabular", "logits": [1, 0, 0, 1]}},
        "act": {"inputs": ["look"], "model": {"kind": "tabular", "logits": [1, -1, -1, 1]}},
    },
    "act",
)


def sample(env, network, gamma, episodes):
    """Returns rollouts, wiring and models."""
    envs = 1024 if env == GRID else 32
    config = small(env, network, env_config={"max_episode_steps": horizon(gamma)}, num_envs_per_env_runner=envs)
    with runner_of(config) as runner:
        return runner.rollouts(num_episodes=episodes), runner.wiring, build_models(runner.wiring)


def everyone_executes(rollout):
    return replace(rollout, executed={name: np.ones_like(mask) for name, mask in rollout.executed.items()})


@pytest.mark.slow
@pytest.mark.parametrize(("network", "gamma"), [(networks.paper, 1.0), (networks.option, 0.8), (networks.slow, 0.9)])
def test_the_vector_sampler_agrees_entry_by_entry(network, gamma):
    exact = exact_gradient(gym.make(GRID), network(), gamma).gradient
    env = make_vector_env(GRID, {"max_episode_steps": horizon(gamma)}, 512)
    wiring = Wiring(network(), env.single_observation_space, env.single_action_space)
    models, episodes = build_models(wiring), 6_000 if gamma == 1 else 20_000
    rollouts = list(sample_episodes(Sampler(env, wiring, 0), models, episodes))
    assert estimate_gradient(rollouts, wiring, models, gamma).agrees_with(exact)
    wrong = estimate_gradient(map(everyone_executes, rollouts), wiring, models, gamma)
    assert not wrong.agrees_with(exact)


@pytest.mark.slow
@pytest.mark.parametrize(("network", "gamma"), [(networks.paper, 0.9), (networks.option, 0.8), (networks.slow, 0.9)])
def test_on_the_same_draws_both_samplers_give_the_same_gradient(network, gamma):
    """Stronger than any statistical test that the turns sampler's speed allows on these networks."""
    limit, episodes = {"max_episode_steps": 30}, 12
    with runner_of(small(GRID, network(), "turns", env_config=limit, num_envs_per_env_runner=1)) as runner:
        wiring, game, streams = runner.wiring, runner.env.envs[0].unwrapped.game, []
        restart = game.stepper.restart
        game.stepper.restart = lambda rows: (streams.append(copy.deepcopy(game.stepper.rng)), restart(rows))
        (turns,) = runner.rollouts(num_episodes=episodes)

    vector, replayed = Sampler(make_vector_env(GRID, limit, 1, "sync"), wiring), []
    for start, stream in zip(np.flatnonzero(turns.step == 0), streams, strict=False):
        vector.stepper.rng = stream

        def replay(node, inputs, state, rows, start=start):
            return turns.outputs[node.name][start + vector.stepper.step[0]], state

        replayed.append(vector.episodes(replay, 1))
    chained = Rollout.chain(replayed)
    for key in ("board", "step", "reward", "ends", "terminated", "final", "episodes"):
        np.testing.assert_array_equal(getattr(turns, key), getattr(chained, key), err_msg=key)
    first, second = (estimate_gradient(each, wiring, build_models(wiring), gamma) for each in ([turns], replayed))
    assert first.episodes == episodes
    for name, table in first.mean.items():
        assert table.any()
        np.testing.assert_allclose(table, second.mean[name], atol=1e-4)


def test_the_runners_episodes_agree_and_no_shortcut_does(monkeypatch):
    exact = exact_gradient(gym.make(toy("Match")), SHARP, 0.6).gradient
    rollouts, wiring, models = sample(toy("Match"), SHARP, 0.6, 4000)
    assert estimate_gradient(rollouts, wiring, models, 0.6).agrees_with(exact)
    assert not estimate_gradient(map(everyone_executes, rollouts), wiring, models, 0.6).agrees_with(exact)
    monkeypatch.setattr(credit, "discount_weights", lambda step, *_: np.ones(step.shape))
    assert not estimate_gradient(rollouts, wiring, models, 0.6).agrees_with(exact)


@pytest.mark.slow
@settings(max_examples=8, derandomize=True, database=None, deadline=None)
@given(networks.problems())
def test_random_networks_agree(problem):
    env = vectorise([problem.make_env] * 32)
    wiring = Wiring(problem.network, env.single_observation_space, env.single_action_space)
    models = build_models(wiring)
    estimate = estimate_gradient(sample_episodes(Sampler(env, wiring, 0), models, 4000), wiring, models, problem.gamma)
    assert estimate.agrees_with(exact_gradient(problem.make_env(), problem.network, problem.gamma).gradient)


@functools.cache
def spread(env, network, gamma):
    """The standard deviation of one episode's estimate, flat."""
    rollouts, wiring, models = sample(env, network, gamma, 4000)
    return flat(estimate_gradient(rollouts, wiring, models, gamma).stderr) * 4000**0.5


def flat(tables):
    return np.concatenate([np.ravel(tables[name]) for name in sorted(tables)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "env", "network", "gamma", "sampler", "envs", "steps"),
    [
        pytest.param(CoagentPGConfig, GRID, networks.option(), 0.8, "vector", 2048, 1_500_000, id="pg-option"),
        pytest.param(CoagentPPOConfig, GRID, networks.option(), 0.8, "vector", 2048, 1_500_000, id="ppo-option"),
        pytest.param(CoagentPGConfig, toy("Match"), SHARP, 0.6, "vector", 32, 10_000, id="pg-sharp"),
        pytest.param(CoagentPPOConfig, toy("Match"), SHARP, 0.6, "vector", 32, 10_000, id="ppo-sharp"),
        # The test on the same draws takes the outputs as given. This shows that turns draws them from the policies.
        pytest.param(CoagentPGConfig, toy("Match"), SHARP, 0.6, "turns", 32, 10_000, id="pg-sharp-turns"),
    ],
)
def test_one_real_update_moves_along_the_exact_gradient(build, kind, env, network, gamma, sampler, envs, steps):
    own = PPO_FIRST_STEP if kind is CoagentPPOConfig else {}
    config = small(env, network, sampler, kind, gamma=gamma, critic_model="linear", **SGD, **own)
    config.update_from_dict({"train_batch_size_per_learner": steps, "num_envs_per_env_runner": envs})
    moved, rollouts = train_once(build(config.environment(env_config={"max_episode_steps": horizon(gamma) // 2})))
    step, exact = flat(moved), flat(exact_gradient(gym.make(env), network, gamma).gradient)
    if kind is CoagentPPOConfig:  # which standardises advantages, and so keeps the direction alone
        step *= np.linalg.norm(exact) / np.linalg.norm(step)
    stderr = spread(env, network, gamma) / sum(len(rollout.episodes) for rollout in rollouts) ** 0.5
    assert (np.abs(step - exact) <= 4.5 * stderr + 1e-6).all()
    assert not (np.abs(-step - exact) <= 4.5 * stderr + 1e-6).all()
    assert cosine_distance(step, exact) < (np.linalg.norm(stderr) / np.linalg.norm(exact)) ** 2 * 2
