"""The commands that search and compare: `coagent tune` and `coagent compare`."""

import csv
import json
from pathlib import Path

import pytest

from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.evaluation import decisions, play
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.experiment.studies import comparison_runs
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


@pytest.mark.slow
@pytest.mark.contract
@pytest.mark.exact_streams
def test_tune_ranks_trials_resumes_and_writes_a_winner_that_trains(coagent):
    file = write(
        search={"space": {"config.lr": [0, 0.1], "network.options": {"choice": [3]}}, "samples": 1, "scheduler": "asha"}
    )
    result = coagent("tune", file, "--out", "search", "--json").json
    assert [trial["values"] for trial in result["ranking"]] == [
        {"config.lr": lr, "network.options": 3} for lr in (0.1, 0)
    ]
    reasons = [row["stopped_by"] for row in csv.DictReader(Path("search/ranking.csv").read_text().splitlines())]
    assert reasons == [trial["stopped_by"] or "scheduler" for trial in result["ranking"]]
    assert "--resume" in coagent("tune", file, "--out", "search", code=2).err
    assert (
        coagent("tune", file, "--out", "search", "--resume", "--json").json == result
    )  # to the second: none ran again
    assert coagent("train", result["best"], "--json").json["return"] == result["ranking"][0]["return"]


@pytest.mark.slow
def test_tune_under_pbt_on_the_papers_learner(coagent, monkeypatch):
    monkeypatch.setattr("coagent_rllib.rllib.drivers.tuning._PBT_ROUNDS", 3)  # each may start new processes
    search = {"space": {"config.lr": {"loguniform": [1e-4, 0.3]}}, "samples": 2, "scheduler": "pbt"}
    ranking = coagent("tune", write(algorithm="actor_critic", config={}, search=search), "--json").json["ranking"]
    assert [trial["stopped_by"] for trial in ranking] == ["env_steps"] * 2
    assert [trial["return"] for trial in ranking] == sorted((trial["return"] for trial in ranking), reverse=True)


def test_a_mistake_in_a_search_is_found_before_any_trial(coagent):
    assert "Did you mean 'lr'" in coagent("tune", write(search={"space": {"config.lrr": [1]}}), code=2).err
    assert "search" in coagent("tune", write(), code=2).err
    assert not Path("runs").exists()


@pytest.mark.slow
@pytest.mark.curves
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


@pytest.mark.slow
def test_compare_tunes_every_arm_alike_and_repeats_no_finished_seed(coagent, monkeypatch):
    trained, train = [], comparison_runs.train

    def counted(experiment, folder, **options):
        if len(trained) == 3:
            trained.append("cut")
            raise KeyboardInterrupt
        trained.append(folder.relative_to("out/arms").as_posix())
        return train(experiment, folder, **options)

    monkeypatch.setattr(comparison_runs, "train", counted)
    command = (
        "compare",
        write(search={"space": {"config.lr": [0, 0.1]}}),
        "--seeds",
        2,
        "--episodes",
        8,
        "--out",
        "out",
        "--json",
    )
    coagent(*command, "--baselines", "flat", code=130)
    arms = coagent(*command, "--baselines", "flat").json["arms"]
    trained.remove("cut")
    assert trained == [f"{arm}/{run}" for arm in arms for run in ("trial-0", "trial-1", "seed-0", "seed-1")]
    assert [arm["chosen"] for arm in arms.values()] == [{"config.lr": 0.1}] * 2


@pytest.mark.usefixtures("coagent")
def test_the_metric_is_length_where_that_is_asked_for_or_is_the_only_goal():
    space = {"space": {"config.lr": [0, 0.03]}}
    files = [{"search": space | {"metric": "length"}}, {"search": space, "stop": {"length": 1}}, {"search": space}]
    assert [Experiment.load(write(**keys)).metric for keys in files] == ["length", "length", "return"]


@pytest.mark.slow
def test_compare_judges_by_length_where_every_return_is_the_same(coagent):
    shared = {"env": "coagent_envs/FourRooms-v0", "stop": {"env_steps": 16_000, "length": 1}}
    shared |= {"network": {"coagents": {"act": {"inputs": ["obs"], "model": "tabular"}}, "action": "act"}}
    file = write(**shared, config={"num_envs_per_env_runner": 8}, search={"space": {"config.lr": [0, 0.03]}})
    other = write("idle.json", **shared, config={"lr": 0})
    result = coagent("compare", file, "--baselines", other, "--seeds", 1, "--episodes", 4, "--json")
    study, idle = result.json["arms"].values()
    assert study["chosen"] == {"config.lr": 0.03}
    assert study["lengths"][0] < idle["lengths"][0] / 2
    assert idle["probability_of_improvement"]["estimate"] == 1
    assert "| final length |" in Path(result.json["out"], "results.md").read_text()


def test_only_mappos_critic_sees_the_whole_state(coagent):
    from coagent_rllib.rllib.baselines.trainer import baseline_config

    experiment = Experiment.load("gridworld-paper")
    for central, width in ((False, 2), (True, 2 + len(experiment.wiring.critic_columns))):
        config = baseline_config(plan(experiment).rllib, experiment.wiring, "mappo" if central else "ippo")
        module = config.get_multi_rl_module_spec(env=config.env(config.env_config)).build()["act"]
        critic, actor = (module.critic, module.actor) if central else (module, module)
        assert (critic.observation_space.shape, actor.observation_space.shape) == ((width,), (2,))
        assert config.learner_class.compute_loss_for_module.__qualname__.startswith("PPOTorchLearner")


def marks_in(folder):
    with Path(folder, "evaluation.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.curves
def test_compare_judges_by_the_frozen_policy_at_even_marks(coagent):
    from coagent_rllib import CoagentPolicy
    from coagent_rllib.experiment.files.experiment import LARGEST_SEED
    from coagent_rllib.experiment.runs.evaluation import evaluate

    config = {"train_batch_size_per_learner": 500, "num_envs_per_env_runner": 1, "lr": 3e-3}
    file = write(env="CartPole-v1", network="learned_hold", stop={"env_steps": 10_000}, config=config)
    result = coagent(
        "compare", file, "--baselines", "flat", "--seeds", 1, "--episodes", 2, "--out", "out", "--json"
    ).json
    rows = [row for row in marks_in("out") if row["arm"] == "flat"]
    assert [int(row["env_steps"]) for row in rows] == list(range(0, 10_001, 1000))
    last = evaluate(CoagentPolicy.load("out/arms/flat/seed-0"), 2, LARGEST_SEED + 1)
    flat, held = result["arms"]["flat"], result["arms"]["study"]
    assert flat["returns"] == [last["return"]] == [flat["final_decisions"]["estimate"]]
    assert (
        last["return"] > 1.5 * json.loads(Path("out/arms/flat/seed-0/result.json").read_text())["return"]
    )  # which lags
    assert held["final_decisions"]["estimate"] < held["final_length"]["estimate"]
    assert Path("out/decisions.png").stat().st_size > 5000
    alone = coagent("train", file, "--out", "alone", "--json").json  # being evaluated changes no run
    assert alone["return"] == json.loads(Path("out/arms/study/seed-0/result.json").read_text())["return"]


@pytest.mark.slow
@pytest.mark.curves
def test_a_comparison_that_was_never_evaluated_goes_on_by_its_training_episodes(coagent):
    command = (
        "compare",
        write(stop={"env_steps": 2000}),
        "--baselines",
        "flat",
        "--episodes",
        2,
        "--out",
        "out",
        "--json",
    )
    coagent(*command, "--seeds", 1)
    for file in Path("out").rglob("evaluation.csv"):
        file.unlink()
    result = coagent(*command, "--seeds", 2)
    assert (result.json["judged_by"], len(result.json["arms"]["flat"]["returns"])) == ("training", 2)
    assert "not evaluated" in result.err


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "tried"), [(None, [2, 4, 8, 16]), (0.3, [4, 8])])
def test_repeat_is_tuned_within_the_budget_and_an_edge_is_named(coagent, budget, tried):
    network, config = {"architecture": "learned_hold", "execution_budget": budget}, {"train_batch_size_per_learner": 64}
    search = {"space": {"config.lr": [1e-4, 1e-3]}}
    file = write(env="Pendulum-v1", network=network, stop={"env_steps": 64}, config=config, search=search)
    result = coagent("compare", file, "--baselines", "repeat", "--seeds", 1, "--episodes", 1, "--out", "out", "--json")
    arm = result.json["arms"]["repeat"]
    trials = [Experiment.load(f"out/arms/repeat/trial-{index}") for index in range(arm["trials"])]
    steps = arm["chosen"]["repeat"]
    assert [trial.network.coagents["policy"].execute.every for trial in trials] == [*tried, steps]
    assert arm["final_decisions"]["estimate"] == -(-200 // steps)
    assert "config.lr of repeat" in result.err


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ippo", pytest.param("ippo-async", marks=pytest.mark.contract)])
def test_a_stock_baseline_is_evaluated_as_its_own_runner_would_act(algorithm):
    import numpy as np
    import torch

    network = {"coagents": {"act": {"inputs": ["obs"], "execute": {"every": 2}}}, "action": "act"}
    changes = {
        "env": "Pendulum-v1",
        "env_config": {"max_episode_steps": 10},
        "network": network,
        "algorithm": algorithm,
    }
    config = {"train_batch_size_per_learner": 3000, "num_envs_per_env_runner": 10, "num_epochs": 1, "lr": 0}
    experiment = Experiment.load("cartpole-pg").with_values({**changes, "config": config})
    trainer = plan(experiment).start(None)
    weights = trainer.algorithm.learner_group.get_weights()
    torch.manual_seed(0)
    weights["act"] = {k: v + 0.3 * torch.randn(v.shape).numpy() * ("weight" in k) for k, v in weights["act"].items()}
    trainer.algorithm.learner_group.set_weights(weights)
    trainer.algorithm.env_runner_group.sync_weights(from_worker_or_learner_group=trainer.algorithm.learner_group)
    sampled = [trainer.iterate()[1][:, 0] for _ in range(2)][1]
    found = play(experiment.make_env, experiment.wiring, trainer.chooser, 300, 0)
    trainer.close()
    assert (found.lengths.tolist(), decisions(found, experiment.wiring)) == ([10] * 300, 5)
    error = np.hypot(*(returns.std() / len(returns) ** 0.5 for returns in (sampled, found.returns)))
    assert abs(sampled.mean() - found.returns.mean()) < 4 * error
