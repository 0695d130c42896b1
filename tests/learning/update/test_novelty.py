from dataclasses import replace

import numpy as np
import pytest

from coagent_rllib import architectures
from coagent_rllib.learning.update.novelty import novelty_bonus
from tests.configs import runner_of, small


def sampled(env):
    with runner_of(small(env, architectures.flat())) as runner:
        return runner.rollouts(num_timesteps=800)[0], runner.wiring


def test_a_rarer_cell_earns_more_and_all_together_earn_nothing():
    rollout, wiring = sampled("FrozenLake8x8-v1")
    bonus = novelty_bonus(rollout, wiring, np.zeros_like(rollout.reward))
    goes_on = (rollout.valid & ~rollout.ends)[:-1]
    reached = rollout.board[1:, :, wiring.places["obs"]].argmax(axis=-1)[goes_on]
    visits = np.bincount(reached)[reached]
    assert (np.diff(bonus[:-1][goes_on][visits.argsort()]) < 1e-9).all()
    assert bonus.max() > 0
    assert bonus.sum() == pytest.approx(0, abs=1e-9)


def test_it_has_the_scale_of_the_rewards_and_not_that_of_the_observations():
    rollout, wiring = sampled("MountainCar-v0")
    bonus = novelty_bonus(rollout, wiring, rollout.reward)
    assert bonus.std() > 0.5
    rescaled = replace(rollout, board=rollout.board * 1000)
    np.testing.assert_allclose(novelty_bonus(rescaled, wiring, 7 * rollout.reward), 7 * bonus, atol=1e-2)


def test_rewards_that_follow_the_observation_get_none():
    rollout, wiring = sampled("Pendulum-v1")
    assert not novelty_bonus(rollout, wiring, rollout.reward).any()
