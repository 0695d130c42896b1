"""Runs that meet a signal, an env that hangs, a full disk, or each other."""

import json
import multiprocessing
import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.stop import Progress
from coagent_rllib.experiment.runs import folders, interrupts, kill_timer
from coagent_rllib.experiment.runs.progress_log import ProgressLog
from coagent_rllib.rllib.learner import CoagentLearner

SMALL = {"train_batch_size_per_learner": 10, "num_envs_per_env_runner": 1, "num_epochs": 1}


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(kill_timer, "REMIND_SECONDS", 0.5)


def write(steps=10**6, model="tabular", algorithm="ppo", **env_config):
    data = {"env": "tests.run_envs:Troubled-v0", "env_config": env_config, "stop": {"env_steps": steps}}
    data["network"] = {"coagents": {"act": {"inputs": ["obs"], "model": model}}, "action": "act"}
    data |= {"algorithm": algorithm, "config": {} if algorithm == "actor_critic" else SMALL}
    Path("study.json").write_text(json.dumps(data))
    return "study.json"


def saved(folder="run"):
    return json.loads(Path(folder, "checkpoint/progress.json").read_text())["env_steps"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "signals", "then", "code", "steps"),
    [
        ("ppo", ["SIGINT"], "", 130, 30),
        ("ppo", ["SIGTERM"], "hang", 143, 20),
        ("ppo", ["SIGTERM"], "fail", 143, 20),
        ("ippo", ["SIGINT", "SIGINT"], "hang", 130, 20),
        ("actor_critic", ["SIGTERM"], "hang", 143, 500),
    ],
)
def test_a_signal_saves_every_whole_iteration_though_the_env_hangs(coagent, algorithm, signals, then, code, steps):
    before, at = signal.getsignal(signal.SIGTERM), 500 if algorithm == "actor_critic" else 20
    file = write(algorithm=algorithm, at=at + 5, signals=signals, then=then)
    result = coagent("train", file, "--out", "run", "--json", code=code).json
    assert (result["stopped_by"], result["env_steps"], saved()) == (signals[0], steps, steps)
    assert signal.getsignal(signal.SIGTERM) == before
    assert (
        coagent("train", "run", "--resume", "--set", f"stop.env_steps={steps + 1}", "--json").json["env_steps"] > steps
    )


@pytest.mark.parametrize(("name", "code", "steps"), [("SIGINT", 130, 0), ("SIGTERM", 143, 10)])
@pytest.mark.curves
def test_sigterm_waits_for_an_update_and_half_of_one_is_never_saved(coagent, monkeypatch, name, code, steps):
    def twice(self, **arguments):
        signal.raise_signal(signal.Signals[name]), signal.raise_signal(signal.Signals[name])

    monkeypatch.setattr(CoagentLearner, "after_gradient_based_update", twice)
    done = coagent("train", write(), "--out", "run", "--json", code=code)
    assert done.json["env_steps"] == saved() == steps
    assert ("cut short" in done.err) == (not steps)


def test_a_signal_in_the_last_iteration_of_a_run_still_ends_the_comparison(coagent):
    file = write(steps=250, at=245, signals=["SIGINT"])  # later than the steps that estimate the time
    once = ("--set", "config.train_batch_size_per_learner=250")
    coagent("compare", file, *once, "--baselines", "flat", "--episodes", 1, "--out", "out", code=130)
    assert [path.parent.as_posix() for path in Path("out").rglob("result.json")] == ["out/arms/study/seed-0"]


def test_a_process_that_hangs_in_c_is_killed():
    program = """
import ctypes, signal
from coagent_rllib.experiment.runs import interrupts
from coagent_rllib.experiment.runs import kill_timer
kill_timer.KILL_SECONDS, library = 0.5, ctypes.PyDLL(None)  # its calls keep the interpreter's lock
with interrupts.Interrupts().installed() as noted, noted.deferred():
    signal.raise_signal(signal.SIGTERM)
    lock = ctypes.create_string_buffer(128)
    library.pthread_mutex_init(lock, None), library.pthread_mutex_lock(lock), library.pthread_mutex_lock(lock)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert (done.returncode, "does not answer" in done.stderr) == (-signal.SIGKILL, True)


def test_a_forked_worker_can_be_terminated_and_that_stops_no_run(request):
    earlier = signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a Ray in this process has put in its own
    request.addfinalizer(lambda: signal.signal(signal.SIGTERM, earlier))
    context = multiprocessing.get_context("fork")
    with interrupts.Interrupts().installed() as noted, noted.deferred():
        ready = context.Event()
        (worker := context.Process(target=lambda: ready.set() or time.sleep(20))).start()
        ready.wait(20), worker.terminate(), worker.join()
        time.sleep(2 * kill_timer.REMIND_SECONDS)
    assert (worker.exitcode, noted.first) == (-signal.SIGTERM, None)


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "steps"), [("tabular", 10**6), ({"hidden": [256, 256]}, 30)], ids=["log", "weights"])
@pytest.mark.curves
def test_a_full_disk_ends_the_run_and_keeps_the_last_checkpoint(coagent, model, steps):
    coagent("train", write(20, model), "--out", "run", "--set", "config.critic_model=linear")
    with files_of_at_most(30_000):
        said = coagent("train", "run", "--resume", "--set", f"stop.env_steps={steps}", code=1).err
    assert "cannot be written: file too large" in said
    assert "checkpoint of env step 20." in said
    assert not list(Path("run").rglob("*.partial"))
    assert CoagentPolicy.load("run").models
    assert coagent("train", "run", "--resume", "--set", "stop.env_steps=30", "--json").json["env_steps"] == 30


def test_runs_that_start_together_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(folders.new_folder, ["study"] * 12))) == 12


def test_resume_finds_the_run_of_its_own_seed(coagent):
    file = write(500, algorithm="actor_critic")
    outs = [coagent("train", file, "--seed", seed, "--json").json["out"] for seed in (1, 2)]
    assert coagent("train", file, "--seed", 1, "--resume", "--json").json["out"] == outs[0]


def test_a_second_comparison_moves_beside_a_running_one(coagent):
    with folders.claimed(Path("runs/study-compare")):
        copies = ("--set", "config.num_envs_per_env_runner=2")
        done = coagent("compare", write(10), *copies, "--baselines", "flat", "--seeds", 1, "--episodes", 1, "--json")
    assert done.json["out"] == "runs/study-compare-2"
    assert "--out runs/study-compare-2" in done.err


def test_a_large_team_leaves_room_for_the_evaluation_return(tmp_path):
    log, row = ProgressLog(tmp_path, 0, 0), {"iteration": 1, "env_steps": 1, **{f"entropy/{n}": 0 for n in range(600)}}
    log.append(row), log.append(row | {"evaluation_return": 7}), log.close()
    header, _, last = (line.split(",") for line in (tmp_path / "progress.csv").read_text().splitlines())
    assert (last[header.index("evaluation_return")], len(header) <= 500) == ("7", True)


@pytest.mark.parametrize(("episodes", "trials", "final"), [(0, 1, None), (3, 1, 2), (30, 1, 28), (40, 2, 37.5)])
def test_the_final_return_is_of_the_last_tenth_of_the_episodes(episodes, trials, final):
    (progress := Progress(trials)).advance(1, np.arange(episodes).repeat(2).reshape(-1, 2), 1)
    assert progress.final_return() == final


def test_few_long_episodes_report_where_they_ended(coagent):
    faster = "config={train_batch_size_per_learner: 100, num_envs_per_env_runner: 1, lr: 0.05, gamma: 0.1}"
    result = coagent("train", write(1500, length=50), "--set", faster, "--out", "run", "--json").json
    assert result["return"] + 3 < result["final_return"] > 47
    assert json.loads(Path("run/result.json").read_text())["final_return"] == result["final_return"]


@pytest.mark.usefixtures("local_ray")
def test_a_search_that_sigterm_ends_names_no_winner(coagent, monkeypatch):
    from coagent_rllib.cli.progress import Bar

    monkeypatch.setattr(kill_timer, "REMIND_SECONDS", 20)
    looks = iter(range(1000))
    monkeypatch.setattr(Bar, "trials", lambda *_: next(looks) == 3 and signal.raise_signal(signal.SIGTERM))
    search = "search={space: {config.lr: [0.1]}}"
    coagent("tune", write(algorithm="actor_critic", seconds=0.001), "--set", search, "--out", "search", code=143)
    assert not Path("search/best.yaml").exists()
