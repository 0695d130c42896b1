"""A correction for a slow planner, from a file of two lines through every command."""

import os
import signal
import subprocess
import sys
import time

import pytest

from tests.policy.test_recording import messages

ROBOT = """
import pathlib
import gymnasium
import numpy as np
from gymnasium.envs.classic_control import PendulumEnv

class Arm(PendulumEnv):
    def step(self, action):
        pathlib.Path("motors on").touch()
        return super().step(action)

    def close(self):
        pathlib.Path("motors on").unlink(missing_ok=True)

gymnasium.register("Arm-v0", Arm, max_episode_steps=20)
"""
PLANNER = """
import numpy as np

def plan(inputs):
    return np.clip(-inputs["obs"][2] * 0.9 ** np.arange(16), -2, 2)[:, None]
"""
FILE = """
env: {0}_robot:Arm-v0
network: {{architecture: residual, base: "{0}_planner:plan", chunk: 16, latency: {{low: 2, high: 5}}}}
"""


@pytest.fixture
def robot(tmp_path, request):
    """The file and its modules lie apart from where the commands run. Returns the file."""
    name = f"arm{abs(hash(request.node.name))}"
    (home := tmp_path / "project").mkdir()
    (home / f"{name}_robot.py").write_text(ROBOT.replace("Arm-v0", f"{name}-v0"))
    (home / f"{name}_planner.py").write_text(PLANNER)
    (home / "robot.yaml").write_text(FILE.format(name).replace("Arm-v0", f"{name}-v0"))
    return home / "robot.yaml"


@pytest.mark.slow
def test_it_trains_runs_on_a_clock_and_exports(coagent, robot):
    assert (
        "Preset auto"
        in coagent(
            "train", robot, "--out", "run", "--set", "stop.env_steps=1000", "--set", "config.function_workers=2"
        ).err
    )
    coagent("train", "run", "--resume", "--set", "stop.env_steps=2000")
    flags = "--hz", 200, "--episodes", 2, "--deliver", "arrival", "--record", "run.mcap", "--json"
    report = coagent("evaluate", "run", *flags, "--set", "network.coagents.base.max_age=30").json
    assert report["ticks"] == len(messages(report["recording"])) == 40
    assert report["failures"] == {"base": 0}
    assert coagent("inspect", "run.mcap", "--json").json["episodes"] == 2
    assert "chunks of 16" in coagent("inspect", "run", "--episodes", 1, "--json").json["coagents"][0]["timing"]
    exported = coagent("export", "run", "--json").json
    assert exported["functions"] == {"base": ["obs"]}
    assert exported["inputs"]["answers.base"]["shape"] == ["batch", 1, 16, 1]
    coagent("train", robot, "--out", "more", "--init", "run", "--set", "stop.env_steps=1", "--set", "network.latency=9")


@pytest.mark.slow
def test_it_is_compared_with_stock_rllib_and_a_flat_policy(coagent, robot, local_ray):
    flags = "--seeds", 1, "--episodes", 2, "--set", "stop.env_steps=200", "--set", "config.train_batch_size=200"
    coagent(
        "compare",
        robot,
        "--baselines",
        "ippo",
        "flat",
        "flat-latency",
        "random",
        *flags,
        "--set",
        "config.minibatch_size=100",
    )


def test_an_experiment_is_evaluated_untrained_which_is_the_open_loop(coagent, robot):
    untrained = coagent("evaluate", robot, "--greedy", "--episodes", 3, "--json")
    assert "its policy is untrained" in untrained.err
    module = robot.read_text().split('"')[1]
    base = f"{{function: '{module}', inputs: [obs], chunk: 16, latency: {{low: 2, high: 5}}}}"
    alone = f"network={{coagents: {{base: {base}}}, action: base}}"
    assert (
        coagent("evaluate", robot, "--episodes", 3, "--json", "--set", alone).json["returns"]
        == untrained.json["returns"]
    )
    assert "every coagent is a function" in coagent("train", robot, "--set", alone, code=2).err
    assert "--record is for the clock" in coagent("evaluate", robot, "--record", "a.mcap", code=2).err


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT])
def test_any_signal_closes_the_env_and_the_recording(robot, tmp_path, ending):
    command = [sys.executable, "-m", "coagent_rllib.cli", "evaluate", robot, "--hz", "50", "--record", "run.mcap"]
    default = lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL, preexec_fn=default) as process:
        while not (tmp_path / "motors on").exists():
            assert process.poll() is None
            time.sleep(0.02)
        os.kill(process.pid, ending)
    assert process.returncode == 128 + ending
    assert not (tmp_path / "motors on").exists()
    assert messages(tmp_path / "run.mcap")
