"""Each diagnosis, through `coagent train`, on an env that was built to show it."""

import json
from pathlib import Path

import pytest

pytestmark = pytest.mark.usefixtures("local_ray")
QUICK = ("config.train_batch_size=128", "config.minibatch_size=64", "stop.env_steps=2500")
EAGER = ("config.lr=0.05", "config.max_kl=null", "config.entropy_coeff=0", "config.optimizer={type: adam}")


def flags(env, *settings):
    name = env if "-v" in env else f"tests.diagnosis_envs:{env}"
    return ["train", "--env", name, "--out", "run", *(part for one in (*QUICK, *settings) for part in ("--set", one))]


@pytest.mark.parametrize(
    ("env", "settings", "cause", "setting"),
    [
        ("Silent", (), "No reward ever differed from 0", "novelty_bonus"),
        ("Huge", ("config.normalize_observations=false",), "far from unit scale", "normalize_observations"),
        ("Greedy", EAGER, "stuck at a bound", "initial_log_std"),
        ("Lure", EAGER, "exploration of 'act' was gone", "entropy_coeff"),
        ("Guess", ("network.duration={info: elapsed}",), "The horizon is only 1 env steps", "gamma"),
    ],
)
def test_a_cause_is_named_with_the_setting_to_try(coagent, env, settings, cause, setting):
    (sentence,) = coagent(*flags(env, *settings), "--json").json["diagnosis"]
    assert cause in sentence
    assert setting in sentence
    assert json.loads(Path("run/result.json").read_text())["diagnosis"] == [sentence]


@pytest.mark.parametrize("env", ["Guess", "Huge", "CartPole-v1"])
def test_a_sound_run_has_none(coagent, env):
    """CartPole pays 1 on every step, and the preset standardises the huge inputs."""
    assert coagent(*flags(env), "--json").json["diagnosis"] == []


def test_it_is_printed_and_outlasts_a_resume(coagent):
    assert "Diagnosis: No reward ever differed" in coagent(*flags("Silent")).out
    assert len(coagent("train", "run", "--resume", "--set", "stop.env_steps=2600", "--json").json["diagnosis"]) == 1
