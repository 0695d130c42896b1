"""Ray Tune, used directly."""

import numpy as np
import pytest
from ray import tune
from ray.tune.schedulers import ASHAScheduler, PopulationBasedTraining

from coagent_rllib import CoagentPolicy
from coagent_rllib.rllib import CoagentPGConfig
from tests.configs import GRID, small

pytestmark = pytest.mark.usefixtures("local_ray")
METRIC = {"metric": "env_runners/episode_return_mean", "mode": "max"}


def fit(name, config, folder, iterations, **settings):
    run = tune.RunConfig(
        storage_path=str(folder),
        stop={"training_iteration": iterations},
        checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=True),
        verbose=0,
    )
    grid = tune.Tuner(name, param_space=config, run_config=run, tune_config=tune.TuneConfig(**METRIC, **settings)).fit()
    assert not grid.errors
    return list(grid)


def table(result, name):
    return next(CoagentPolicy.load(result.checkpoint.path).models[name].parameters()).detach().numpy()


@pytest.mark.slow
@pytest.mark.contract
def test_a_grid_over_one_coagents_learning_rate_gives_trials_that_differ(tmp_path):
    overrides = {"option": {"lr": tune.grid_search([0.0, 0.1])}}
    network = {"architecture": "option_critic", "model": "tabular"}
    config = small(GRID, network, kind=CoagentPGConfig).rl_module(algorithm_config_overrides_per_module=overrides)
    results = fit("CoagentPG", config, tmp_path, 2)
    moved = {
        r.config["algorithm_config_overrides_per_module"]["option"]["lr"]: table(r, "option").any() for r in results
    }
    assert moved == {0.0: False, 0.1: True}
    assert all(table(result, "act").any() for result in results)


@pytest.mark.slow
def test_asha_searches_over_the_network(tmp_path):
    manager = {
        "inputs": ["obs"],
        "output": tune.grid_search([2, 5]),
        "execute": tune.uniform(0.1, 0.9),
        "model": "tabular",
    }
    network = {"coagents": {"manager": manager, "act": {"inputs": ["obs", "manager"]}}, "action": "act"}
    config = small(GRID, network, train_batch_size_per_learner=1000, minibatch_size=500)
    results = fit("CoagentPPO", config, tmp_path, 4, scheduler=ASHAScheduler(max_t=4, grace_period=2))
    assert sorted(table(result, "manager").shape[-1] for result in results) == [2, 5]
    for result in results:
        chance = result.config["network"]["coagents"]["manager"]["execute"]
        assert abs(result.metrics["env_runners"]["execution_rate"]["manager"] - chance) < 5 * (0.25 / 1000) ** 0.5


@pytest.mark.slow
def test_pbt_copies_weights_and_its_new_learning_rate_takes_effect(tmp_path):
    network = {"architecture": "option_critic", "model": "tabular"}
    config = small(
        GRID, network, lr=tune.grid_search([0.0, 0.1]), train_batch_size_per_learner=1000, minibatch_size=250
    )
    scheduler = PopulationBasedTraining(
        "training_iteration",
        perturbation_interval=3,
        quantile_fraction=0.5,
        synch=True,
        custom_explore_fn=lambda settings: {**settings, "lr": 0.037},
    )
    results = fit("CoagentPPO", config, tmp_path, 5, scheduler=scheduler)
    rates = sorted(result.metrics["learners"]["act"]["default_optimizer_learning_rate"] for result in results)
    np.testing.assert_allclose(rates, [0.037, 0.1], rtol=1e-6)
    assert all(result.metrics["env_runners"]["episode_return_mean"] > -10 for result in results)
