"""`ippo-timed` and `mappo-timed` mask idle turns and discount by the env's time. The released baselines do neither."""

import gymnasium as gym
import pytest

from coagent_rllib.experiment.files.document import Document
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.trainers import plan
from tests.rllib.baselines.test_settings import minibatches
from tests.rllib.turns.stock.test_credit import Count

gym.register("Count-v0", Count, disable_env_checker=True)
NETWORK = {"coagents": {"act": {"execute": {"flag": {"info": "asks"}}}}, "action": "act", "duration": {"info": "took"}}
CONFIG = {"gamma": 0.5, "lambda_": 1, "minibatch_size": None, "num_epochs": 1, "train_batch_size_per_learner": 6}
LATE = 4 + 0.5 * (5 + 0.25 * 6)
BY_TIME = [1 + 0.25 * (2 + 0.5 * (3 + 0.25 * LATE)), LATE]
BY_TURNS = [sum(reward / 2 ** (reward - first) for reward in range(first, 7)) for first in range(1, 7)]


@pytest.mark.parametrize(
    ("algorithm", "returns"),
    [
        ("ippo-timed", BY_TIME),
        pytest.param("mappo-timed", BY_TIME, marks=pytest.mark.contract),
        ("ippo", BY_TURNS),
        ("mappo", BY_TURNS),
        ("ippo-async", [6 + 0.5 * 15, 15]),
    ],
)
def test_the_returns_that_each_learns_from(algorithm, returns):
    config = CONFIG | {"num_envs_per_env_runner": 1, "batch_mode": "complete_episodes"}
    data = {"env": "Count-v0", "network": NETWORK, "algorithm": algorithm, "config": config}
    trainer = plan(Experiment.read(Document(data))).start(None)
    seen = minibatches(trainer.algorithm.learner_group._learner)
    _, episodes, _ = trainer.iterate()
    trainer.close()
    assert episodes[0].tolist() == [21, 6]
    assert seen[0]["value_targets"][seen[0]["loss_mask"]].tolist()[: len(returns)] == pytest.approx(returns)
