"""The learner takes the old probabilities from the vector sampler. Working them out again must give the same update."""

from dataclasses import replace

import numpy as np
import pytest
from gymnasium.spaces import Box
from ray.rllib.connectors.env_to_module import MeanStdFilter

from coagent_rllib import Network, architectures
from coagent_rllib.rllib import learner
from tests.configs import small, train_once
from tests.rllib.runners.test_signals import TIMED, Junction

MIXED = Network(
    {
        "left": {"inputs": ["obs"], "output": 3, "execute": 0.5, "policy": "twin"},
        "right": {"inputs": ["obs"], "output": 3, "execute": {"every": 3}, "policy": "twin"},
        "never": {"inputs": ["obs"], "output": 2, "execute": 0.0, "execute_first": False},
        "goal": {"inputs": ["obs", "goal@prev"], "output": Box(-2, 2, (2,)), "execute": 0.3},
        "layer": {"inputs": ["obs", "left"], "output": 2, "units": 5, "execute": 0.4},
        "act": {"inputs": ["obs", "right", "never", "goal", "layer"]},
    },
    "act",
    substeps=2,
)
CASES = {
    "mixed": {"network": MIXED, "normalize_observations": True},
    "whole episodes, which outgrow the rollout": {"network": MIXED, "batch_mode": "complete_episodes"},
    "masks and flags": {"env": Junction, "network": TIMED, "env_config": {"lasts": [1, 2]}},
    "hindsight": {"network": architectures.option_critic(3), "credit": "hindsight"},
    "a filter": {"_env_to_module_connector": lambda *_: MeanStdFilter()},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_update_is_that_of_logits_worked_out_again(build, monkeypatch, case):
    rollouts_of = learner.rollouts_of

    def moved(change):
        def changed(*arguments):
            return [replace(rollout, logits=change(rollout.logits)) for rollout in rollouts_of(*arguments)]

        algorithm = build(small(**CASES[case], optimizer={"type": "sgd"}, lr=0.3))
        algorithm.train()  # so that logits differ from row to row
        with monkeypatch.context() as patch:
            patch.setattr(learner, "rollouts_of", changed)
            return np.concatenate(list(train_once(algorithm)[0].values()))

    again, kept = moved(lambda logits: None), moved(lambda logits: logits)
    wrong = moved(lambda logits: {name: own / 2 for name, own in logits.items()})
    np.testing.assert_allclose(kept, again, atol=1e-5)
    assert not np.allclose(wrong, again, atol=1e-4)
