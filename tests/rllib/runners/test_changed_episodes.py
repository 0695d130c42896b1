"""What the user's code changes in an episode is learned from, or is warned of."""

import pytest

from coagent_rllib.errors import CoagentWarning
from tests.configs import small
from tests.rllib.building import built, connector, heard, trained


def flip(episodes):
    episodes[0].set_actions(new_data=1 - episodes[0].get_actions(0), at_indices=0)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (flip, "changed actions"),
        (lambda episodes: setattr(episodes[0], "is_terminated", not episodes[0].is_terminated), "how an episode ended"),
        (lambda episodes: episodes.append(episodes[0][:1]), "added or replaced"),
    ],
)
def test_a_learner_connectors_idle_change_is_warned_of(sampler, edit, message):
    with heard() as said:
        trained(small(sampler=sampler).training(learner_connector=connector(edit)))
    assert any(message in text for text in said)


def test_a_callback_that_sets_actions_is_warned_of():
    with pytest.warns(CoagentWarning, match="changed an episode's actions"):
        trained(small().callbacks(on_sample_end=lambda samples, **_: flip(samples)))


def test_an_episode_that_a_learner_connector_removes_is_not_learned_from(sampler):
    removed = []
    config = small(sampler=sampler).training(learner_connector=connector(lambda given: removed.append(given.pop())))
    with built(config) as algorithm:
        result = algorithm.train()
    learned = result["learners"]["__all_modules__"]["num_env_steps_trained"]
    assert learned == result["env_runners"]["num_env_steps_sampled"] - len(removed[0])
