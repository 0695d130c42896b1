"""Nothing but learning may set a stock baseline apart: not the reward's scale, and not the kind of action."""

import warnings

import numpy as np
import pytest
import torch

from coagent_rllib.errors import CoagentWarning
from coagent_rllib.experiment.files.document import Document
from coagent_rllib.experiment.files.experiment import LARGEST_SEED, Experiment
from coagent_rllib.experiment.runs.evaluation import play
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.experiment.studies.fairness import warn_of_unscaled_critics
from coagent_rllib.rllib.baselines.trainer import SCALED_FILE

FLAT = {"coagents": {"act": {"inputs": ["obs"]}}, "action": "act"}
SMALL = {"train_batch_size_per_learner": 64, "num_envs_per_env_runner": 4, "num_epochs": 4, "minibatch_size": 32}


@pytest.fixture
def start():
    started = []

    def start(algorithm, env, env_config=None, config=(), **more):
        data = {"env": f"tests.run_envs:{env}-v0", "env_config": env_config, "network": FLAT, "algorithm": algorithm}
        experiment = Experiment.read(Document({**data, "config": SMALL | dict(config), **more}))
        started.append(trainer := plan(experiment).start(None))
        trainer.experiment, trainer.module = experiment, trainer.algorithm.learner_group._learner.module["act"]
        return trainer

    yield start
    for trainer in started:
        trainer.close()


def weights(module):
    return torch.cat([parameter.detach().ravel() for parameter in module.parameters()]).numpy()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ippo", "mappo"])
def test_the_scale_of_the_rewards_changes_nothing_that_is_learned(start, algorithm):
    found = []
    for scale in (1, 2**-20, 2**12):
        trainer = start(algorithm, "Troubled", {"length": 4, "scale": scale}, {"grad_clip": 0.5})
        before = weights(trainer.module)
        trainer.iterate(), trainer.iterate()
        found.append(weights(trainer.module) - before)
    for other in found[1:]:
        assert np.linalg.norm(other - found[0]) < 0.01 * np.linalg.norm(found[0])


def test_the_critic_predicts_a_large_return_at_once_and_after_a_restore(start, tmp_path):
    trainers = [start("ippo", "Troubled", {"scale": 1000}) for _ in range(2)]
    mean = trainers[0].iterate()[1][:, 0].mean()
    trainers[0].save(tmp_path), trainers[1].restore(tmp_path)
    for trainer in trainers:
        assert trainer.module.compute_values({"obs": torch.ones(1, 1)}).item() == pytest.approx(mean, rel=0.1)


def test_a_run_from_before_returns_were_standardised_goes_on_as_it_began(start, tmp_path):
    old, new = (start("mappo", "Troubled", {"scale": 1000}) for _ in range(2))
    del old.module.returns
    old.save(checkpoint := tmp_path / "checkpoint"), (checkpoint / SCALED_FILE).unlink()
    with pytest.warns(CoagentWarning, match="goes on without"):
        new.restore(checkpoint)
    new.iterate(), new.save(checkpoint)
    assert 0 < new.module.compute_values({"obs": torch.ones(1, *new.module.observation_space.shape)}).item() < 50
    with pytest.warns(CoagentWarning, match="train them again"):
        warn_of_unscaled_critics({tmp_path: new.experiment})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "action"),
    [("ippo", "start"), ("mappo", "starts"), ("ippo", "bits"), ("ippo-async", "starts"), ("ippo-async", "matrix")],
)
def test_a_baseline_learns_any_action_that_a_network_serves(start, algorithm, action):
    with warnings.catch_warnings(action="ignore"):
        trainer = start(algorithm, "Highest", {"action": action}, {"lr": 0.003})
    returns = [trainer.iterate()[1][:, 0].mean() for _ in range(4)]
    judged = play(trainer.experiment.make_env, trainer.experiment.wiring, trainer.chooser, 64, 0).returns.mean()
    assert returns[0] < 0.65 < 0.7 < min(returns[-1], judged)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ippo", "ippo-async"])
def test_runs_on_adjacent_seeds_share_no_env_and_every_seed_fits(start, algorithm):
    runs = (start(algorithm, "Seeded", {"most": 10**9}, seed=seed) for seed in (LARGEST_SEED - 1, LARGEST_SEED))
    first, second = (set(trainer.iterate()[1][:, 0]) for trainer in runs)
    assert (len(first) > 30, first & second) == (True, set())
