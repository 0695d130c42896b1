"""`optimism` favours rare good outcomes, for as long as its schedule says."""

import gymnasium as gym
import numpy as np
import pytest

from coagent_rllib import CoagentError, CoagentPolicy
from coagent_rllib.learning.update.credit import tilt
from coagent_rllib.rllib import CoagentPGConfig
from tests.configs import small
from tests.engine.driving import logits_of


class Gamble(gym.Env):
    """Action 1 pays 10 one time in ten and else -2, so it is worse on average than action 0, which pays nothing."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, config=None):
        pass

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(action) * (10 if self.np_random.random() < 0.1 else -2), True, False, {}


def test_the_tilt_has_one_mean_over_all_executions_and_none_over_holds():
    advantages = [np.log([[1.0], [2.0]]), np.array([[np.log(7), 1e9]])]
    executed = [np.array([[True, False], [True, True]]), np.array([[True, False]])]
    first, second = map(tilt(advantages, executed, 1.0), advantages)  # exp(A) is 1, 2, 2 and 7, with a mean of 3
    assert first.ravel() == pytest.approx([1 / 3 - 1, 2 / 3 - 1])
    assert second[0, 0] == pytest.approx(7 / 3 - 1)
    assert np.isfinite(second).all()


def test_a_little_optimism_leaves_the_advantages_as_they_are():
    advantages = np.array([[-1.0], [-1.0], [2.0]])
    assert tilt([advantages], [np.ones((3, 1), bool)], 1e-6)(advantages) == pytest.approx(advantages, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("optimism", "chosen"), [(0, 0), (1, 1), ([[0, 1], [1000, 0]], 0)])
def test_it_takes_a_gamble_until_its_schedule_ends(build, optimism, chosen):
    network = {"coagents": {"act": {"model": "tabular"}}, "action": "act"}
    config = small(Gamble, network, train_batch_size_per_learner=1024, minibatch_size=512, lr=0.1)
    algorithm = build(config.coagents(optimism=optimism))
    for _ in range(10):
        algorithm.train()
    logit = logits_of(CoagentPolicy.from_algorithm(algorithm).models["act"], np.zeros((1, 0))).item()
    assert (logit > 0) == chosen


@pytest.mark.parametrize("optimism", [-1, "much", [[0, 1], [10, -1]]])
def test_a_wrong_value_is_refused(optimism):
    with pytest.raises(CoagentError, match="optimism"):
        small(optimism=optimism).validate()


def test_the_plain_gradient_refuses_it():
    with pytest.raises(CoagentError, match=r"optimism.*Use PPO"):
        small(kind=CoagentPGConfig, optimism=0.5).validate()
