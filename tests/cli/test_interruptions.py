"""Signals and kills, sent to a real process that starts its own Ray."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.runs import folders

ENDLESS = ["train", "gridworld-paper", "--set", "stop={return: 0}", "--out", "run", "--json"]
ONLINE = ["--set", "algorithm=actor_critic", "--set", "config={}"]


def logged_steps():
    file = Path("run/progress.csv")
    return [int(line.split(",")[1]) for line in file.read_text().split("\n")[1:-1]] if file.exists() else []


@contextmanager
def running(arguments, ready):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-m", "coagent_rllib.cli", *arguments]
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        family = []
        try:
            deadline = time.monotonic() + 240
            while not ready():
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            family = process.family = psutil.Process(process.pid).children(recursive=True)
            yield process
        finally:
            process.kill()
            for child in family:
                with suppress(psutil.NoSuchProcess):
                    child.kill()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "code", "extra"),
    [(signal.SIGTERM, 143, ["--set", "config.num_env_runners=1"]), (signal.SIGINT, 130, ONLINE)],
)
def test_a_signal_saves_and_exits(coagent, number, code, extra):
    with running([*ENDLESS, *extra], lambda: len(logged_steps()) > 2) as process:
        listening = [c for child in process.family for c in child.net_connections() if c.status == "LISTEN"]
        assert {c.laddr.ip.removeprefix("::ffff:") for c in listening} == (set() if extra is ONLINE else {"127.0.0.1"})
        assert "still running" in coagent(*ENDLESS, *extra, "--resume", code=2).err
        os.killpg(process.pid, number)  # as a terminal or `timeout` does
        out, err = process.communicate(timeout=120)
    assert (process.returncode, json.loads(out)["stopped_by"]) == (code, number.name)
    assert "Traceback" not in err
    saved = json.loads(Path("run/checkpoint/progress.json").read_text())["env_steps"]
    assert saved == json.loads(out)["env_steps"] == logged_steps()[-1]


@pytest.mark.slow
@pytest.mark.usefixtures("local_ray")
def test_a_kill_during_a_checkpoint_write_loses_only_that_checkpoint(coagent):
    def writing():
        return len(logged_steps()) > 3 and Path("run/checkpoint.partial").exists()

    with running([*ENDLESS, "--checkpoint-every", "0"], writing) as process:
        while process.send_signal(signal.SIGSTOP) or not writing():
            process.send_signal(signal.SIGCONT)
            time.sleep(0.02)
        process.kill()
    before = logged_steps()
    assert CoagentPolicy.load("run").models
    result = coagent("train", "run", "--resume", "--set", f"stop={{env_steps: {before[-1] + 5000}}}", "--json").json
    assert logged_steps()[: len(before) - 1] == before[:-1]
    assert logged_steps() == sorted(set(logged_steps()))
    assert logged_steps()[-1] == result["env_steps"] >= before[-1] + 5000


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_a_whole_folder_remains_wherever_the_swap_stops(tmp_path, monkeypatch, renames):
    folder, rename, left = tmp_path / "checkpoint", Path.rename, [renames]

    def save(text):
        folders.replace_folder(folder, lambda partial: (partial / "state.pkl").write_text(text))

    def failing(self, target):
        left[0] -= 1
        if left[0] < 0:
            raise KeyboardInterrupt
        return rename(self, target)

    save("old")
    with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(Path, "rename", failing)
        save("new")
    assert (folders.whole_folder(folder) / "state.pkl").read_text() == ("new" if renames == 2 else "old")
    save("newer")
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint"]
