"""`coagent tune` and `coagent compare`."""

import csv
import json
from pathlib import Path

import pytest

from coagent_rllib.experiment import comparison
from coagent_rllib.experiment.experiment import Experiment
from coagent_rllib.experiment.trainers import plan
from tests.configs import GRID, toy

pytestmark = pytest.mark.usefixtures("local_ray")


def write(name="study.json", **changes):
    experiment = {
        "env": GRID,
        "network": {"architecture": "option_critic", "model": "tabular"},
        "stop": {"env_steps": 8000},
        "config": {"train_batch_size_per_learner": 1000, "num_epochs": 2, "lr": 0.1},
    }
    Path(name).write_text(json.dumps(experiment | changes))
    return name


def test_tune_ranks_trials_resumes_and_writes_a_winner_that_trains(coagent):
    file = write(
        search={"space": {"config.lr": [0, 0.1], "network.options": {"choice": [3]}}, "samples": 1, "scheduler": "asha"}
    )
    result = coagent("tune", file, "--out", "search", "--json").json
    assert [trial["values"] for trial in result["ranking"]] == [
        {"config.lr": lr, "network.options": 3} for lr in (0.1, 0)
    ]
    assert "--resume" in coagent("tune", file, "--out", "search", code=2).err
    assert (
        coagent("tune", file, "--out", "search", "--resume", "--json").json == result
    )  # to the second: none ran again
    assert coagent("train", result["best"], "--json").json["return"] == result["ranking"][0]["return"]


def test_tune_under_pbt_on_the_papers_learner(coagent):
    search = {"space": {"config.lr": {"loguniform": [1e-4, 0.3]}}, "samples": 2, "scheduler": "pbt"}
    ranking = coagent("tune", write(algorithm="actor_critic", config={}, search=search), "--json").json["ranking"]
    assert [trial["stopped_by"] for trial in ranking] == ["env_steps"] * 2
    assert [trial["return"] for trial in ranking] == sorted((trial["return"] for trial in ranking), reverse=True)


def test_a_mistake_in_a_search_is_found_before_any_trial(coagent):
    assert "Did you mean 'lr'" in coagent("tune", write(search={"space": {"config.lrr": [1]}}), code=2).err
    assert "search" in coagent("tune", write(), code=2).err
    assert not Path("runs").exists()


def test_every_arm_is_reported_in_the_wrapped_envs_terms(coagent):
    shared = {"env": toy("Script"), "env_config": {"rewards": [1, 2, 4]}, "stop": {"env_steps": 100}}
    config = {"train_batch_size_per_learner": 60, "num_epochs": 1, "num_envs_per_env_runner": 2}
    file = write(**shared, network="option_critic", config=config)
    other = write("my_other.json", **shared | {"stop": {"return": 1}}, network="multi_rate", config=config)
    result = coagent("compare", file, "--baselines", "ippo", "MAPPO", "flat", other, "--seeds", 1, "--json").json
    assert list(result["arms"]) == ["study", "ippo", "mappo", "flat", "my_other"]
    with Path(result["out"], "raw.csv").open() as raw:
        rows = list(csv.DictReader(raw))
    for name, arm in result["arms"].items():
        assert (arm["final_return"]["estimate"], arm["final_length"]["estimate"]) == (7, 3)
        assert 100 <= [int(row["env_steps"]) for row in rows if row["arm"] == name][-1] <= 130
    assert "| my\\_other | 7 |" in Path(result["out"], "results.md").read_text()
    assert Path(result["out"], "curves.png").stat().st_size > 10_000


def test_compare_tunes_every_arm_alike_and_repeats_no_finished_seed(coagent, monkeypatch):
    trained, train = [], comparison.train

    def counted(experiment, folder, **options):
        if len(trained) == 3:
            trained.append("cut")
            raise KeyboardInterrupt
        trained.append(folder.relative_to("out/arms").as_posix())
        return train(experiment, folder, **options)

    monkeypatch.setattr(comparison, "train", counted)
    command = ("compare", write(search={"space": {"config.lr": [0, 0.1]}}), "--seeds", 2, "--out", "out", "--json")
    coagent(*command, "--baselines", "flat", code=130)
    arms = coagent(*command, "--baselines", "flat").json["arms"]
    trained.remove("cut")
    assert trained == [f"{arm}/{run}" for arm in arms for run in ("trial-0", "trial-1", "seed-0", "seed-1")]
    assert [arm["chosen"] for arm in arms.values()] == [{"config.lr": 0.1}] * 2


@pytest.mark.parametrize(("goal", "search"), [({"length": 1}, {}), ({}, {"metric": "length"})])
def test_compare_judges_by_length_where_every_return_is_the_same(coagent, goal, search):
    shared = {"env": "coagent_envs/FourRooms-v0", "stop": {"env_steps": 16_000, **goal}}
    shared |= {"network": {"coagents": {"act": {"inputs": ["obs"], "model": "tabular"}}, "action": "act"}}
    file = write(**shared, config={"num_envs_per_env_runner": 8}, search={"space": {"config.lr": [0, 0.03]}, **search})
    other = write("idle.json", **shared, config={"lr": 0})
    result = coagent("compare", file, "--baselines", other, "--seeds", 1, "--json")
    study, idle = result.json["arms"].values()
    assert study["chosen"] == {"config.lr": 0.03}
    assert study["lengths"][0] < idle["lengths"][0] / 2
    assert idle["probability_of_improvement"]["estimate"] == 1
    assert "| final length |" in Path(result.json["out"], "results.md").read_text()


def test_only_mappos_critic_sees_the_whole_state(coagent):
    from coagent_rllib.rllib.drivers.baselines import baseline_config

    experiment = Experiment.load("gridworld-paper")
    for central, width in ((False, 2), (True, 2 + len(experiment.wiring.state_columns))):
        config = baseline_config(plan(experiment).rllib, experiment.wiring, "mappo" if central else "ippo")
        module = config.get_multi_rl_module_spec(env=config.env(config.env_config)).build()["act"]
        critic, actor = (module.critic, module.actor) if central else (module, module)
        assert (critic.observation_space.shape, actor.observation_space.shape) == ((width,), (2,))
        assert config.learner_class.compute_loss_for_module.__qualname__.startswith("PPOTorchLearner")
