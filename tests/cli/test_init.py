"""`coagent train --init`."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.document import Document
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.experiment.runs.warm_start import warm_start
from coagent_rllib.learning.models import build_models

SMALL = {"train_batch_size_per_learner": 32, "num_envs_per_env_runner": 2, "num_epochs": 2, "lr": 0.05}
TEAM = {"env": "pettingzoo/tests.run_envs", "network": {"architecture": "team", "shared": True, "model": "linear"}}


@pytest.fixture
def train(coagent):
    def train(out, *more, code=0, **data):
        Path("study.json").write_text(json.dumps({**TEAM, "config": SMALL, "stop": {"env_steps": 32}, **data}))
        return coagent("train", "study.json", "--out", out, "--json", *more, code=code)

    return train


def same(one, other, policy):
    first, second = (dict(CoagentPolicy.load(run).models[policy].named_parameters()) for run in (one, other))
    return all(torch.equal(first[key], second[key]) for key in first)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["vector", "turns"])
def test_a_shared_policy_of_two_goes_on_with_four(train, sampler):
    train("two", stop={"env_steps": 640}, config={**SMALL, "lr": 0.2})
    done = train("four", "--init", "two", env_config={"size": 4}, config={**SMALL, "lr": 0, "sampler": sampler})
    assert done.json["init"] == {"run": str(Path("two").absolute()), "loaded": ["team"], "skipped": {}}
    assert "weights of two for 'team'" in done.err
    assert same("two", "four", "team")
    assert (done.json["env_steps"], done.json["return"] > 0.9) == (32, True)  # the first batch; at random 0.5
    moments = [CoagentPolicy.load(run).models["team"].standardiser for run in ("two", "four")]
    assert moments[1].count >= moments[0].count == 1280


def test_the_policies_that_do_not_fit_are_named_with_the_reason(train):
    def network(options, **more):
        coagents = {"see": {"inputs": ["obs"], "output": 2}, "boss": {"inputs": ["see"], "output": options}, **more}
        return {"env": "CartPole-v1", "network": {"coagents": coagents | {"act": {"inputs": ["see"]}}, "action": "act"}}

    train("old", **network(2))
    changed = network(3, extra={"inputs": ["obs"], "output": 2})
    found = train("new", "--init", "old/checkpoint", **changed, config={**SMALL, "lr": 0}).json["init"]
    assert (set(found["loaded"]), set(found["skipped"])) == ({"see", "act"}, {"boss", "extra"})
    assert "(1, 64) there, and (3, 64) here" in found["skipped"]["boss"]
    assert same("old", "new", "see")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"network": "team"}, "which has 'team': 'a0' is not in that run"),
        ({"config": {**SMALL, "normalize_observations": False}}, "normalize_observations on"),
        ({"algorithm": "ippo"}, "RLlib's own modules"),
    ],
)
def test_nothing_that_fits_is_an_error_before_any_folder_is_made(train, changes, words):
    train("old")
    assert words in train("new", "--init", "old", code=2, **changes).err
    assert not Path("new").exists()


def test_the_same_command_resumes_from_its_own_checkpoint(train):
    train("old")
    for out in ("first", "second"):
        train(out, "--init", "old", "--resume")
    shutil.rmtree("second/checkpoint")  # as if killed before its first
    train("second", "--resume")
    assert same("first", "second", "team")
    shutil.rmtree("old")
    done = train("first", "--init", "old", "--resume", stop={"env_steps": 64})
    assert (done.json["env_steps"], done.json["init"]["loaded"], "warning" in done.err) == (64, ["team"], False)
    assert "has no effect" in train("first", "--init", "second", "--resume").err


def test_a_run_may_replace_the_one_that_it_starts_from(train):
    train("run"), shutil.copytree("run", "kept")
    train("run", "--init", "run", "--overwrite", config={**SMALL, "lr": 0})
    assert same("run", "kept", "team")


@pytest.mark.slow
@pytest.mark.parametrize(("env", "model"), [("coagent_envs/Gridworld-v0", "tabular"), ("Pendulum-v1", "linear")])
def test_weights_pass_to_and_from_the_online_actor_critic(train, env, model):
    coagents = {"cells": {"inputs": ["obs"], "output": 3, "units": 2}, "act": {"inputs": ["cells"]}}
    data = {
        "env": env,
        "network": {"coagents": {k: v | {"model": model} for k, v in coagents.items()}, "action": "act"},
    }
    plain = {**SMALL, "normalize_observations": False}
    train("first", **data, config=plain)
    train("online", "--init", "first", **data, algorithm="actor_critic", config={"lr": 0, "trials": 2})
    train("last", "--init", "online", **data, config={**plain, "lr": 0})
    assert all(same("first", run, policy) for run in ("online", "last") for policy in coagents)


CORRECTION = {"architecture": "residual", "base": "tests.planners:rest"}


@pytest.mark.parametrize(
    ("network", "config", "log_std"),
    [
        (CORRECTION, {}, -1.5),
        (CORRECTION, {"hz": 50}, -0.7),
        (CORRECTION, {"hz": 50, "initial_log_std": -3}, -3),
        ("flat", {"hz": 50}, -1.5),  # where a new one would use the whole action space
        ("flat", {"hz": 50, "initial_log_std": -3}, -3),
    ],
)
def test_on_a_device_initial_log_std_bounds_the_noise_and_renews_a_corrections(tmp_path, network, config, log_std):
    def planned(**config):
        data = {"env": "Pendulum-v1", "network": network, "config": {"preset": "auto", **config}}
        experiment = Experiment.read(Document(data | {"stop": {"env_steps": 1000}}))
        return experiment, plan(experiment).models

    experiment, options = planned(initial_log_std=-1.5)
    CoagentPolicy(experiment.wiring, build_models(experiment.wiring, options)).save(tmp_path)
    start = warm_start(tmp_path, *planned(**config))
    assert start.models["act"].log_std.item() == pytest.approx(log_std)
    assert ("follows initial_log_std" in start.summary()) == (log_std != -1.5)
