"""A file with a latency and a function, through every command."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from coagent_rllib import CoagentPolicy

MODULE = "def lean(inputs):\n    return int(inputs['obs'][2] > 0)\n"
FILE = """env: CartPole-v1
network:
  coagents:
    hint: {inputs: [obs], output: 2, function: myplanner:lean, latency: 2}
    act: {inputs: [obs, hint], model: {hidden: [4]}}
  action: act
stop: {env_steps: 1}
config: {train_batch_size_per_learner: 64, num_envs_per_env_runner: 1, num_epochs: 1}
"""
GRID = """env: coagent_envs/Gridworld-v0
network:
  coagents:
    parity: {inputs: [obs], output: 2, function: tests.cli.test_latency:odd, batched: true}
    plan: {inputs: [obs], output: 2, model: tabular, latency: {low: 1, high: 2}}
    act: {inputs: [plan, parity], model: tabular}
  action: act
stop: {env_steps: 1}
config: {gamma: 0.7}
"""


@pytest.fixture
def project(coagent, monkeypatch):
    """Lies outside the current folder."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    (folder := Path("project")).mkdir()
    (folder / "myplanner.py").write_text(MODULE)
    (folder / "slow.yaml").write_text(FILE)
    yield folder
    sys.modules.pop("myplanner", None)


def forget(folder):
    sys.modules.pop("myplanner")
    sys.path.remove(str(folder.absolute()))


@pytest.mark.slow
def test_from_measuring_a_latency_to_running_on_the_clock(coagent, project, local_ray):
    coagent("train", project / "slow.yaml", "--out", project / "run")
    forget(project)
    project = Path(shutil.move(project, "moved"))
    run = project / "run"
    policy = CoagentPolicy.load(run)
    assert "myplanner" not in sys.modules  # opening a policy runs no code
    assert policy.network.to_dict()["coagents"]["hint"]["function"] == "myplanner:lean"

    simulated = coagent("evaluate", run, "--episodes", 3, "--greedy", "--json").json
    clocked = coagent("evaluate", run, "--episodes", 3, "--greedy", "--hz", 100, "--json").json
    assert clocked.keys() - simulated.keys() == {"ticks", "missed_ticks", "late", "failures", "latency"}
    assert (clocked["ticks"], clocked["failures"]) == (sum(clocked["lengths"]), {"hint": 0})
    assert clocked["late"]["hint"] or clocked["returns"] == simulated["returns"]
    shown = coagent("evaluate", run, "--episodes", 1, "--hz", 100, "--set", "network.coagents.hint.latency=1").out
    measured = json.loads(shown.partition("latency: ")[2])
    slower = coagent("evaluate", run, "--episodes", 9, "--set", "network.coagents.hint.latency=900", "--json").json
    assert slower["execution_rate"]["hint"] == pytest.approx(9 / sum(slower["lengths"]))

    changes = "--set", f"network.coagents.hint.latency={json.dumps(measured)}", "--set", "config.num_env_runners=1"
    coagent("train", project / "slow.yaml", "--init", run, "--out", "again", *changes)
    assert CoagentPolicy.load("again").network.to_dict()["coagents"]["hint"]["latency"] == measured
    coagent("train", "--resume", run, "--set", "stop.env_steps=100")

    report = coagent("inspect", run, "--episodes", 1, "--json").json
    assert {key: report["coagents"][0][key] for key in ("model", "latency", "parameters")} == {
        "model": "function",
        "latency": 2,
        "parameters": 0,
    }
    assert "latency 2" in coagent("inspect", project / "slow.yaml").out
    coagent("export", run)
    assert (run / "policy.onnx").is_file()
    (project / "myplanner.py").write_text(MODULE + "# changed\n")
    assert "myplanner.py has changed since training" in coagent("evaluate", run, "--episodes", 1).err
    assert "hz must be a number" in coagent("evaluate", run, "--hz", 0, code=2).err
    assert "Did you mean 'hint'" in coagent("evaluate", run, "--set", "network.coagents.hnt.latency=1", code=2).err


def test_a_wrong_name_is_reported_with_its_line_before_training(coagent, project):
    (project / "slow.yaml").write_text(FILE.replace(":lean", ":lane"))
    error = coagent("train", project / "slow.yaml", code=2).err
    assert "line 4: coagent 'hint': function 'myplanner:lane': there is no 'lane'. Did you mean 'lean'?" in error
    assert not Path("runs").exists()


@pytest.mark.parametrize(("body", "said"), [("1 / 0", "raised ZeroDivisionError"), ("7", "returned 7")])
def test_a_function_that_fails_ends_the_command_as_an_env_does(coagent, project, body, said):
    (project / "myplanner.py").write_text(f"def lean(inputs):\n    return {body}\n")
    error = coagent("train", project / "slow.yaml", code=1).err
    assert error.count(f"coagent 'hint': its function {said}") == 1
    assert "COAGENT_TRACEBACK" in error


@pytest.mark.slow
def test_the_baselines_run_beside_a_function(coagent, project):
    done = coagent(
        "compare", project / "slow.yaml", "--baselines", "mappo", "ippo-async", "flat", "--seeds", 1, "--episodes", 1
    )
    assert "with no latency and none of the functions" in done.err
    assert "another task" not in done.out + done.err
    assert all(arm in done.out for arm in ("mappo", "ippo-async", "flat"))


@pytest.mark.slow
@pytest.mark.usefixtures("short_preparation")
def test_gradcheck(coagent):
    Path("grid.yaml").write_text(GRID)
    result = coagent("gradcheck", "grid.yaml", "--episodes", 8000, "--json").json
    assert result["passed"]
    assert result["second_check"]["resolution"]["plan"] < 1


def odd(inputs):
    return inputs["obs"] % 2
