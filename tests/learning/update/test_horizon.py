"""`max_gamma`, and the critic's scale that goes with it."""

import numpy as np
import pytest
import torch

from coagent_rllib import architectures
from coagent_rllib.learning.models import ModelOptions
from coagent_rllib.learning.models.critics import ValueModel
from coagent_rllib.learning.update.horizon import NOISE, Horizon
from coagent_rllib.network.layout.features import Segment
from coagent_rllib.network.model import Model
from tests.configs import runner_of, small


def rollouts(env, steps, **settings):
    with runner_of(small(env, architectures.flat(), env_config=settings)) as runner:
        return runner.rollouts(num_timesteps=steps)


def settled(horizon, batch, spread):
    for _ in range(200):
        horizon.adjust(batch, spread)
    return horizon.gamma


def test_it_rises_while_the_credit_is_precise_and_falls_when_it_is_not():
    batch = rollouts("CartPole-v1", 200)  # whose rewards are 1, and whose short episodes terminate
    horizon = Horizon(0.99, lowest=0.99, highest=0.999)
    assert settled(horizon, batch, NOISE / 2) == 0.999
    assert settled(horizon, batch, NOISE * 2) == 0.99


def test_a_short_time_limit_holds_the_horizon_to_half_of_it():
    batch = rollouts("Pendulum-v1", 200, max_episode_steps=25)
    assert settled(Horizon(0.99, lowest=0.99, highest=0.999), batch, 0.1) == pytest.approx(0.92)


@pytest.mark.parametrize(
    ("highest", "falls", "jumps"), [(0.999, False, True), (0.999, True, False), (0.995, False, False)]
)
def test_it_sees_a_long_episode_whole_at_once_where_nothing_falls(highest, falls, jumps):
    horizon = Horizon(0.99, lowest=0.99, highest=highest)
    if falls:
        horizon.adjust(rollouts("CartPole-v1", 200), NOISE)
    batch = rollouts("Pendulum-v1", 10_000, max_episode_steps=500)
    horizon.adjust(batch, 0.1)
    assert horizon.time_limit == 500
    assert (horizon.gamma == highest) == jumps
    assert settled(horizon, batch, 1e4) == 0.99  # noise still brings it down


@pytest.mark.parametrize("rewards", [1, 3])
def test_the_critic_s_scale_follows_the_returns_and_its_predictions_stay(rewards):
    rng = np.random.default_rng(0)
    critic = ValueModel([Segment(shape=(2,))], 1, Model.read("mlp"), ModelOptions(), rewards)
    for parameter in critic.parameters():
        parameter.data += torch.randn_like(parameter) / 10
    inputs, executed = rng.normal(size=(5, 2)).astype(np.float32), np.ones((400, rewards), bool)
    critic.follow(rng.normal(0, 50, executed.shape), executed)
    before = critic.predict(inputs)
    for _ in range(60):
        critic.follow(rng.normal(100, 2, executed.shape), executed)
    np.testing.assert_allclose(critic.spread, 2, rtol=0.1)
    np.testing.assert_allclose(critic.predict(inputs), before, atol=1e-2)
