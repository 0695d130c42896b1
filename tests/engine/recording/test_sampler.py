"""The vector sampler under each of Gymnasium's autoreset modes, and the λ-return's special cases."""

from functools import partial

import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from coagent_rllib import architectures
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import build_models, chooser
from coagent_rllib.learning.update.credit import lambda_returns
from coagent_rllib.network.layout.wiring import Wiring
from tests.toy_envs import Script


@pytest.mark.parametrize("kind", [SyncVectorEnv, partial(AsyncVectorEnv, context="fork")], ids=["sync", "async"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_every_autoreset_mode_gives_the_same_episodes(kind, mode):
    makers = [partial(Script, [1, 2, 4], terminates=False, truncates=True), partial(Script, [8, 16])]
    env = kind(makers, autoreset_mode=mode)
    wiring = Wiring(architectures.option_critic(), env.single_observation_space, env.single_action_space)
    sampler = Sampler(env, wiring, 0)
    rollout = sampler.fragment(chooser(build_models(wiring), sampler.rng), 24)
    env.close()

    assert 24 <= rollout.env_steps() <= 25
    assert set(map(tuple, rollout.episodes)) == {(7, 3), (24, 2)}
    for column, rewards in enumerate([[1, 2, 4], [8, 16]]):
        valid = rollout.valid[:, column]
        steps = np.arange(valid.sum()) % len(rewards)
        np.testing.assert_array_equal(rollout.step[valid, column], steps)
        np.testing.assert_array_equal(rollout.board[valid, column, 0], steps)
        np.testing.assert_array_equal(rollout.reward[valid, column], np.take(rewards, steps))
    # What a critic bootstraps from is the true last observation, never the next episode's first.
    np.testing.assert_array_equal(rollout.final[:, 0], rollout.step[rollout.ends & ~rollout.terminated] + 1)


@pytest.mark.parametrize(("trace", "expected"), [(1, [3, 4, 8]), (0, [11, 15, 8]), (0.5, [8.375, 9.5, 8])])
def test_the_lambda_return_runs_from_one_step_to_monte_carlo(trace, expected):
    reward, values, ends = np.array([1.0, 0, 3]), np.array([10.0, 20, 30]), np.array([False, False, True])
    found = lambda_returns(reward, np.full(3, 0.5), ends, values, np.full(3, trace), bootstrap=np.full(3, 10))
    np.testing.assert_allclose(found, expected)
