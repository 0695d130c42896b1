"""The arms of a comparison are judged on the same task and the same starts, or the report says otherwise."""

import json
from pathlib import Path

import numpy as np
import pytest

from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.studies.arms import Arm
from coagent_rllib.simulators.copies import env_seeds

FLAT = {"coagents": {"act": {"inputs": ["obs"], "model": "linear"}}, "action": "act"}
SMALL = {"train_batch_size_per_learner": 16, "num_envs_per_env_runner": 2, "num_epochs": 1}


def write(name="study.json", **data):
    usual = {"env": "tests.run_envs:Seeded-v0", "network": FLAT, "config": SMALL, "stop": {"env_steps": 16}}
    Path(name).write_text(json.dumps(usual | data))
    return name


@pytest.mark.exact_streams
def test_all_arms_meet_the_same_starts_even_one_that_is_added_later(coagent):
    online = write("online.json", algorithm="actor_critic", config={"trials": 3}, seed=7)
    command = ("compare", write(), "--seeds", 1, "--out", "out", "--json", "--baselines")
    coagent(*command, online, "--episodes", 5)
    done = coagent(*command, online, "ippo", "--episodes", 3)
    returns = [arm["returns"] for arm in done.json["arms"].values()]
    assert returns == [returns[0]] * 3
    assert returns[0] == [np.mean([np.random.default_rng(seed).integers(1000) for seed in env_seeds(2**31, 5)])]
    assert "judged on 5 episodes" in done.err
    assert "another task" not in done.err
    figure = done.json["arms"]["ippo"]["final_return"]
    assert (figure["low"], figure["high"]) == (None, None)
    assert figure["withheld"] in done.err
    assert figure["withheld"] in Path("out/results.md").read_text()


def test_an_arm_on_another_task_is_marked_wherever_it_is_ranked(coagent):
    others = {"richer": {"env_config": {"most": 9}}, "wrapped": {"wrappers": [{"ClipReward": {"max_reward": 1}}]}}
    files = [write(f"{name}.json", **data) for name, data in others.items()]
    command = ("compare", write(), "--seeds", 1, "--episodes", 1, "--out", "out", "--json", "--baselines", *files)
    done = coagent(*command)
    assert done.err.index("env_config.most is 9 against unset") < done.err.index("To do")
    assert "| wrapped (another task) |" in Path("out/results.md").read_text()
    write("richer.json")  # the run that is kept is still on the other task
    marked = [arm["other_task"] for arm in coagent(*command).json["arms"].values()]
    assert (marked[0], "env_config.most" in marked[1], "wrappers" in marked[2]) == (None, True, True)


@pytest.mark.slow
def test_a_simulator_that_allows_one_copy_in_a_process_gets_through_the_baselines(coagent):
    config = SMALL | {"gym_env_vectorize_mode": "async"}
    write("other.json", algorithm="actor_critic", config={"gym_env_vectorize_mode": "async"})
    assert Arm(Experiment.load("other.json"), "ippo").experiment({}).copies.mode == "async"
    file = write(env="tests.run_envs:Lonely-v0", config=config)
    done = coagent("compare", file, "--baselines", "mappo", "--seeds", 1, "--episodes", 2, "--json")
    assert done.json["arms"]["mappo"]["returns"] == done.json["arms"]["study"]["returns"]
    assert "gym_env_vectorize_mode" not in done.err
