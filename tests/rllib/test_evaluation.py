"""RLlib's own evaluation of a network."""

import numpy as np
import pytest
from ray.rllib.connectors.env_to_module import MeanStdFilter

from coagent_rllib.rllib import CoagentPGConfig
from tests.configs import small
from tests.rllib.building import built


@pytest.mark.contract
def test_the_local_evaluation_runner_starts_from_the_trained_filter(sampler):
    def statistics(runner):
        filters = runner._env_to_module.get_state()["MeanStdFilter"].values()
        return [{key: np.ravel(value).tolist() for key, value in own["running_stats"][0].items()} for own in filters]

    found, config = [], small(sampler=sampler).env_runners(env_to_module_connector=lambda *_: MeanStdFilter())
    config.evaluation(evaluation_interval=9, evaluation_duration=2)
    config.callbacks(on_evaluate_start=lambda algorithm, **_: found.append(statistics(algorithm.eval_env_runner)))
    with built(config) as algorithm:
        algorithm.train()
        before = statistics(algorithm.env_runner)
        algorithm.evaluate()
        assert found == [before] == [statistics(algorithm.env_runner)]


def test_no_critic_goes_with_evaluation_by_steps():
    config = small(kind=CoagentPGConfig, critic="none")
    config.evaluation(evaluation_interval=1, evaluation_duration=20, evaluation_duration_unit="timesteps")
    with built(config) as algorithm:
        assert algorithm.train()["evaluation"]["env_runners"]["num_env_steps_sampled"] >= 20
