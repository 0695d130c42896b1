"""`coagent train --hz`: from a simulator to a device, and every way in which such a run may end."""

import csv
import errno
import json
import os
import signal
import time
from pathlib import Path

import pytest

from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.runs.run_folder import RunFolder
from tests.cli.test_interruptions import logged_steps, running
from tests.rllib.clock.test_training import device, goes_on  # noqa: F401

pytestmark = pytest.mark.slow
FILE = """
env: tests.mock_device:Slider-v0
env_config: {{path: {path}}}
network: {{architecture: residual, base: "tests.planners:rest", chunk: 4, latency: 2}}
stop: {{env_steps: 600}}
config: {{preset: auto, train_batch_size: 100, num_envs_per_env_runner: 1}}
"""


@pytest.fixture
def robot(device, tmp_path):
    (tmp_path / "robot.yaml").write_text(FILE.format(path=device.filename))
    return device


def test_it_starts_from_a_simulated_run_with_its_critic_and_resumes(coagent, robot):
    coagent("train", "robot.yaml", "--out", "simulated", "--set", "stop.env_steps=100")
    robot["made"] = 0
    run = coagent("train", "robot.yaml", "--hz", 500, "--init", "simulated", "--out", "run", "--json")
    assert robot["made"] == 1
    assert "Its critic comes too" in run.err
    noise = [CoagentPolicy.load(name).models["act"].log_std.item() for name in ("simulated", "run")]
    assert noise == pytest.approx([-1, -0.7], abs=0.1)
    assert (run.json["late"].keys(), run.json["policy_lag"] >= 0, run.json["missed_ticks"] < 1) == (
        {"base"},
        True,
        True,
    )
    with open("run/progress.csv") as file:
        assert {"missed_ticks", "late", "late/base", "policy_lag"} <= set(next(csv.reader(file)))
    assert coagent("train", "run", "--resume", "--set", "stop.env_steps=1500", "--json").json["env_steps"] >= 1500
    assert robot["made"] == 2
    coagent("evaluate", "run", "--hz", 500, "--episodes", 1)
    other = "--set", "config.critic_model=linear", "--set", "stop.env_steps=1"
    assert "no critic that fits" in coagent("train", "robot.yaml", "--hz", 500, "--init", "run", *other).err
    assert "it is one device" in coagent("compare", "run", code=2).err


def test_with_no_file_the_env_is_made_once_too(coagent, device):
    flags = "--set", f"env_config.path={device.filename}", "--set", "stop.env_steps=1", "--hz", 1000
    coagent("train", "--env", "tests.mock_device:Slider-v0", *flags, "--set", "config.train_batch_size=50")
    assert (device["made"], device["closed"] > 0) == (1, True)


def test_a_full_disk_does_not_stop_the_actor(coagent, robot, monkeypatch):
    save, calls = CoagentPolicy.save, []

    def full_for_a_while(policy, path):
        calls.append(robot["closed"] > 0)
        if 2 < len(calls) < 5 and not calls[-1]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        save(policy, path)

    monkeypatch.setattr(CoagentPolicy, "save", full_for_a_while)
    flags = "--checkpoint-every", 0, "--set", "stop.env_steps=2000", "--json"
    run = coagent("train", "robot.yaml", "--hz", 500, "--out", "run", *flags)
    assert "The actor goes on" in run.err
    assert "could not be written" in run.json["diagnosis"][-1]
    assert RunFolder(Path("run")).saved_steps() == run.json["env_steps"] >= 2000
    assert calls[-1]  # the device was closed before the last checkpoint


@pytest.mark.parametrize(("number", "hang"), [(signal.SIGINT, 0), (signal.SIGTERM, 1.0), (signal.SIGKILL, 0)])
def test_a_signal_closes_the_device_without_another_step_and_the_run_resumes(coagent, robot, number, hang):
    flags = ["train", "robot.yaml", "--hz", "4", "--out", "run", "--json", "--set", "config.train_batch_size=2"]
    with running(flags, lambda: len(logged_steps()) > 1) as process:
        robot["hang"] = hang
        goes_on(robot, 2 if hang else 1)
        steps = int(robot["steps"])
        os.killpg(process.pid, number)
        out, _ = process.communicate(timeout=60)
        while not robot["closed"]:
            time.sleep(0.01)
    assert robot["steps"] <= steps + (not hang)
    assert robot["closed"] >= robot["stepped_at"] + hang
    if number != signal.SIGKILL:
        assert (process.returncode, json.loads(out)["stopped_by"]) == (128 + number, number.name)
        robot["hang"] = 0
        saved = RunFolder(Path("run")).saved_steps()
        assert (
            coagent("train", "run", "--resume", "--set", f"stop.env_steps={saved + 1}", "--json").json["env_steps"]
            > saved
            > 0
        )
