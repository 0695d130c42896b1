"""Hindsight credit gives way where the user's code makes a hidden output matter."""

import gymnasium as gym
import numpy as np
import pytest

from coagent_rllib import Coagent, Network
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.rllib import CoagentPGConfig
from tests.configs import small, weights
from tests.rllib.building import built, connector, heard, trained


class Nothing(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, config=None):
        pass

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, 0.0, True, False, {}


def pay_for_skill(episodes):
    for episode in episodes:
        episode.set_rewards(new_data=float(episode.agent_episodes["skill"].get_actions(0)[0]), at_indices=0)


def skills():
    coagents = {"skill": Coagent([], 2, model="tabular"), "act": Coagent(["skill"], model="tabular")}
    config = small(Nothing, Network(coagents, "act"), kind=CoagentPGConfig, credit="hindsight", critic="none")
    return config.training(lr=1.0, optimizer={"type": "sgd"}, train_batch_size_per_learner=400)


@pytest.mark.parametrize("place", ["connector", "callback"])
def test_hindsight_keeps_a_reward_for_a_hidden_output(place):
    config = skills()
    if place == "connector":
        config.training(learner_connector=connector(pay_for_skill))
    else:
        config.callbacks(on_sample_end=lambda samples, **_: pay_for_skill(samples))
    with built(config) as algorithm:
        with pytest.warns(CoagentWarning, match="hindsight"):
            algorithm.train()
        step = weights(algorithm)["skill"][1]
    # Each episode gives 0 or 1/2, and hindsight would give 0.
    assert abs(step - 0.25) < 4 * 0.25 / np.sqrt(400)


@pytest.mark.parametrize(
    "edit",
    [lambda episodes: episodes[0].agent_episodes, lambda episodes: episodes[0].set_rewards(new_data=1.0, at_indices=0)],
    ids=["reads", "pays"],
)
def test_hindsight_stays_if_user_code_only_reads_or_only_pays(edit):
    with heard() as said:
        trained(skills().training(learner_connector=connector(edit), train_batch_size_per_learner=8))
    assert not said


def test_hindsight_gives_way_to_a_connector_that_may_pass_a_hidden_output_to_the_env():
    config = skills().env_runners(module_to_env_connector=connector(lambda episodes: episodes[0].agent_episodes))
    with pytest.warns(CoagentWarning, match="hindsight"):
        trained(config.training(train_batch_size_per_learner=8))
