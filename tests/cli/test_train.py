"""`coagent train`, and the commands that read its run folder."""

import csv
import json
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from PIL import Image

from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.catalogue import tuned_configs
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.trainers import plan
from tests.configs import toy

pytestmark = pytest.mark.usefixtures("local_ray")
BRIEF = ("gridworld-paper", "--set", "config.preset=classic", "--set", "stop={env_steps: 4000}")


def rows(folder):
    with Path(folder, "progress.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file() and file.name != ".lock"}


@pytest.mark.slow
@pytest.mark.curves
@pytest.mark.usefixtures("short_preparation")
def test_a_run_from_training_to_export(coagent):
    out = Path("my runs/é [bold]")
    result = coagent("train", "gridworld-paper", "--out", out, "--json").json
    assert result.keys() == {
        "return",
        "final_return",
        "length",
        "env_steps",
        "episodes",
        "seconds",
        "stopped_by",
        "diagnosis",
        "out",
    }
    assert (result["stopped_by"], result["out"]) == ("return", str(out))
    assert -6.5 <= result["return"] == -result["length"] == float(rows(out)[-1]["return"])
    assert Image.open(out / "curve.png").width > 300
    assert next(out.glob("events.out.tfevents.*")).stat().st_size > 1000
    assert {file.name for file in (out / "policy").iterdir()} == {"policy.json", "weights.safetensors"}
    assert Experiment.load(str(out)).document.data["versions"].keys() >= {"ray", "torch", "coagent-rllib"}

    found = coagent("evaluate", out, "--episodes", 400, "--video", "--json").json
    assert len(found["returns"]) == len(found["lengths"]) == 400
    assert found["return"] > -7.5
    assert abs(found["execution_rate"]["left"] - 0.5) < 4 * (0.25 / sum(found["lengths"])) ** 0.5
    assert Image.open(found["video"]).n_frames > 1
    assert coagent("evaluate", out, "--episodes", 400, "--json").json["returns"] == found["returns"]
    assert coagent("evaluate", out, "--episodes", 400, "--greedy", "--json").json["returns"] != found["returns"]

    assert "[bold]" in coagent("export", out).out
    assert onnxruntime.InferenceSession(out / "policy.onnx").get_inputs()
    coagent("inspect", out, "--episodes", 2)
    assert len(list((out / "inspect").glob("*.png"))) >= 3
    assert coagent("gradcheck", out, "--episodes", 2000, "--json").json["return"] > -7.5


@pytest.mark.slow
def test_the_demo_reaches_its_goal(coagent):
    result = coagent("train", "cartpole-option-critic", "--json").json
    assert result["stopped_by"] == "return"
    assert result["out"].startswith("runs/cartpole-option-critic-")


@pytest.mark.parametrize("name", tuned_configs())
def test_every_tuned_config_is_valid_and_states_its_result(name):
    if "lunarlander" in str(name):
        pytest.importorskip("Box2D")
    assert "lr" in plan(Experiment.load(name)).settings
    assert "Measured on seed" in tuned_configs()[name].read_text()


@pytest.mark.parametrize(("key", "value"), [("episodes", 300), ("length", 50), ("seconds", 0.01), ("env_steps", 3000)])
def test_the_first_stop_rule_met_ends_the_run(coagent, key, value):
    result = coagent("train", "gridworld-paper", "--set", f"stop={{return: 0, {key}: {value}}}", "--json").json
    assert result["stopped_by"] == key
    assert result["episodes"] >= 100 if key == "length" else result[key] >= value


@pytest.mark.slow
def test_the_stored_experiment_repeats_the_run(coagent):
    coagent("train", *BRIEF, "--out", "a", "--seed", 5)
    coagent("train", "a/experiment.yaml", "--out", "b")
    coagent("train", *BRIEF, "--out", "c")
    first, again, other = (Path(name, "policy/weights.safetensors").read_bytes() for name in "abc")
    assert first == again != other


def test_a_used_folder_is_replaced_only_on_request(coagent):
    coagent("train", *BRIEF, "--out", "run")
    Path("run/notes.txt").write_text("mine")
    before = contents("run")
    assert "--resume or --overwrite" in coagent("train", *BRIEF, "--out", "run", code=2).err
    assert "config.lr" in coagent("train", *BRIEF, "--out", "run", "--resume", "--set", "config.lr=1", code=2).err
    coagent("train", *BRIEF, "--out", "run", "--overwrite", "--set", "config.gamma=2", code=2)
    assert "not a run's" in coagent("train", *BRIEF, "--out", ".", "--overwrite", code=2).err
    assert contents("run") == before
    coagent("train", *BRIEF, "--out", "run", "--overwrite", "--seed", 1)
    assert contents("run")[Path("run/notes.txt")] == b"mine"
    assert Experiment.load("run").seed == 1


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ppo", "pg", "actor_critic", "ippo"])
def test_a_finished_run_goes_on_to_a_later_stop(coagent, algorithm):
    small = "{}" if algorithm == "actor_critic" else "{train_batch_size_per_learner: 100, num_envs_per_env_runner: 2}"
    changes = ("--set", f"algorithm={algorithm}", "--set", f"config={small}")
    first = coagent("train", "gridworld-paper", *changes, "--set", "stop.env_steps=200", "--out", "run", "--json").json
    kept, later = rows("run"), first["env_steps"] + 1
    second = coagent("train", "run", "--resume", "--set", f"stop.env_steps={later}", "--json").json
    assert second["env_steps"] >= later
    assert [row["env_steps"] for row in rows("run")] == [*(row["env_steps"] for row in kept), str(second["env_steps"])]


@pytest.mark.slow
def test_the_papers_learner_leaves_an_ordinary_policy(coagent):
    changes = ("--set", "algorithm=actor_critic", "--set", "config={gamma: 1}", "--set", "stop.return=-8")
    assert coagent("train", "gridworld-paper", *changes, "--out", "run", "--json").json["stopped_by"] == "return"
    assert coagent("evaluate", "run", "--json").json["return"] > -10


@pytest.mark.slow
@pytest.mark.parametrize("what", ["reward", "observation"])
@pytest.mark.curves
def test_a_number_that_is_not_finite_leaves_the_last_good_checkpoint(coagent, what):
    experiment = {"env": toy("Faulty"), "env_config": {"after": 200, "what": what}, "network": "option_critic"}
    Path("faulty.json").write_text(json.dumps(experiment))
    message = coagent("train", "faulty.json", "--out", "run", "--checkpoint-every", 0, code=1).err
    assert f"env's {what} is not finite" in message
    assert "checkpoint of env step 3,072" in message
    for model in CoagentPolicy.load("run/checkpoint").models.values():
        assert all(np.isfinite(tensor.numpy()).all() for tensor in model.state_dict().values())


def test_what_an_env_prints_stays_out_of_the_json(coagent, tmp_path):
    experiment = {"env": toy("Tidy"), "env_config": {"folder": str(tmp_path)}, "network": "option_critic"}
    Path("tidy.json").write_text(json.dumps({**experiment, "stop": {"env_steps": 1}}))
    done = coagent("train", "tidy.json", "--json")
    assert done.json["return"] == 3
    assert "simulator ready" in done.err


@pytest.mark.slow
@pytest.mark.parametrize(
    "network",
    [
        {"architecture": "stochastic_mlp", "layers": [10_000]},
        {
            "coagents": {
                **{
                    f"c{n}": {"inputs": [f"c{n - 1}" if n else "obs"], "output": 2, "model": "linear"}
                    for n in range(999)
                },
                "act": {"inputs": ["c998"]},
            },
            "action": "act",
        },
    ],
    ids=["10,000 units", "1,000 coagents"],
)
def test_a_large_network_trains_a_step(coagent, network):
    config = {"train_batch_size_per_learner": 128, "num_epochs": 1}
    experiment = {"env": "CartPole-v1", "network": network, "stop": {"env_steps": 1}, "config": config}
    Path("large.json").write_text(json.dumps(experiment))
    models = CoagentPolicy.load(coagent("train", "large.json", "--json").json["out"]).models
    assert all(model.body.layers[-1].bias.abs().min() > 0 for model in models.values())  # biases begin at 0


@pytest.mark.parametrize(("budget", "told"), [(0.1, True), (0.6, False)])
def test_a_run_that_ends_over_its_budget_says_so(coagent, budget, told):
    settings = ("stop={env_steps: 2000}", f"network.execution_budget={budget}", "network.period=2")
    result = coagent("train", "pendulum-hold", "--out", "run", *(part for one in settings for part in ("--set", one)))
    assert float(rows("run")[-1]["execution_rate/act"]) == pytest.approx(0.5, abs=0.05)
    assert ("over its execution_budget" in " ".join(result.err.split())) == told
