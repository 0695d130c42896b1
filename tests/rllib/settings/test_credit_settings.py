"""`credit`, `max_kl` and `initial_log_std`, as a user sets them."""

import math

import numpy as np
import pytest
from ray.rllib.connectors.env_to_module import MeanStdFilter

from coagent_rllib import Coagent, Network, architectures
from coagent_rllib.errors import CoagentError, CoagentWarning
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.experiment.studies.gradient_check import check_gradient
from coagent_rllib.learning.models import build_models
from coagent_rllib.rllib import CoagentPGConfig, CoagentPPOConfig
from tests.configs import small

UNREAD = Network({"idle": Coagent(["obs"], 3, execute=0.5), "act": Coagent(["obs"])}, "act")


def moved(algorithm, name):
    weights = lambda: np.concatenate([w.ravel() for w in algorithm.learner_group.get_weights()[name].values()])
    before = weights()
    algorithm.train()
    return np.abs(weights() - before).max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [CoagentPPOConfig, CoagentPGConfig])
def test_hindsight_reaches_the_learner_and_pays_an_unread_output_nothing(build, sampler, kind):
    settings = {"network": UNREAD, "sampler": sampler, "kind": kind, "lambda_": 1, "optimizer": {"type": "sgd"}}
    settings["batch_mode"] = "complete_episodes"
    sampled, hindsight = (moved(build(small(credit=credit, **settings)), "idle") for credit in ("sampled", "hindsight"))
    assert hindsight < 1e-3 * sampled


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "algorithm", "episodes"), [("vector", "ppo", 5000), ("turns", "pg", 100)])
@pytest.mark.usefixtures("short_preparation")
def test_gradcheck_runs_hindsight(sampler, algorithm, episodes):
    def check(credit):
        config = {
            "gamma": 0.5 if sampler == "vector" else 0.3,
            "sampler": sampler,
            "credit": credit,
            "critic_model": "linear",
        }
        return check_gradient(
            Experiment.load("gridworld-paper").with_values({"algorithm": algorithm, "config": config}), episodes
        )

    sampled, hindsight = check("sampled"), check("hindsight")
    assert hindsight["passed"] is True
    assert np.linalg.norm(hindsight["stderr"]["left"]) < np.linalg.norm(sampled["stderr"]["left"]) / 2


def test_hindsight_says_where_it_does_nothing(build):
    with pytest.warns(CoagentWarning, match="can serve none"):
        build(small(network=architectures.learned_hold(), credit="hindsight"))
    config = small(sampler="turns", credit="hindsight")
    config.env_runners(env_to_module_connector=lambda *_: MeanStdFilter(multi_agent=True))
    with pytest.warns(CoagentWarning, match="keep sampled credit"):
        build(config).train()


def test_inspect_says_who_keeps_sampled_credit(coagent):
    rows = coagent("inspect", "cartpole-option-critic", "--json").json["coagents"]
    assert [row["name"] for row in rows if row["hindsight"]] == ["option"]
    assert "It cannot serve act: the env reads it." in " ".join(
        coagent("inspect", "cartpole-option-critic").out.split()
    )
    team = coagent("inspect", "dispatch").out
    assert "no coagent.\nIt cannot serve any of machine_0, machine_1, machine_2: the env reads it.\n" in team


def test_max_kl_reaches_the_learner(build, sampler):
    learned = build(small(sampler=sampler, lr=0.1, max_kl=1e-3)).train()["learners"]
    assert 1e-4 < learned["act"]["mean_kl_loss"] <= 1e-3


@pytest.mark.parametrize(("key", "value"), [("credit", "hindsite"), ("max_kl", 0), ("initial_log_std", "low")])
def test_a_bad_value_is_named(key, value):
    with pytest.raises(CoagentError, match=key):
        small(**{key: value}).validate()


@pytest.mark.parametrize(
    ("changes", "spread"), [({}, 0.5), ({"format_version": 1}, 1), ({"config.initial_log_std": -1}, 1 / math.e)]
)
def test_a_new_file_shares_one_variance_among_the_components_and_a_stored_one_does_not(changes, spread):
    plan_ = {"inputs": ["obs"], "output": {"kind": "box", "shape": [4]}}
    network = {"coagents": {"plan": plan_, "act": {"inputs": ["plan"]}}, "action": "act"}
    experiment = Experiment.load("cartpole-pg").with_values({"network": network, **changes})
    stored = experiment.with_values(experiment.to_data(plan(experiment).settings))
    for each in (experiment, stored):
        assert build_models(each.wiring, plan(each).models)["plan"].log_std.detach().exp().numpy() == pytest.approx(
            spread
        )
