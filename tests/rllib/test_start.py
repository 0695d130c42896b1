"""A run that stays in one process needs no Ray. Each test has a process of its own, since others start one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import ray

from tests.configs import small, weights

ROOT = Path(__file__).parents[2]
LOCAL_RUN = """
import socket, sys, ray
socket.socket.connect = lambda *_: sys.exit("a socket was opened")
from coagent_rllib.rllib import CoagentPPO
from tests.configs import small, weights

algo = small(sampler=sys.argv[1]).evaluation(evaluation_interval=1, evaluation_duration=3).build_algo()
assert algo.train()["evaluation"]["env_runners"]["num_episodes"] == 3
saved, before = algo.save_to_path("saved"), weights(algo)["act"]
algo.train()
algo.restore_from_path(saved)
for restored in (algo, CoagentPPO.from_checkpoint(saved)):
    assert (weights(restored)["act"] == before).all()
    assert restored.evaluate()["env_runners"]["episode_len_mean"] > 1
    restored.train()
    restored.stop()
assert not ray.is_initialized()
assert "torch._dynamo" not in sys.modules
"""


def python(code, *arguments, folder, **variables):
    environment = {**os.environ, "HOME": str(folder), **variables}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_a_local_algorithm_trains_evaluates_saves_and_restores_without_ray(sampler, tmp_path):
    python(LOCAL_RUN, sampler, folder=tmp_path)


@pytest.mark.parametrize("algorithm", ["ppo", "ippo"])
def test_the_command_line_starts_no_ray_for_a_local_run(algorithm, tmp_path):
    code = "import sys, ray; from coagent_rllib.cli.main import main; sys.exit(main() or ray.is_initialized())"
    settings = [f"algorithm={algorithm}", "stop={env_steps: 1}", "config={train_batch_size_per_learner: 64}"]
    python(code, "train", "gridworld-paper", *(f"--set={setting}" for setting in settings), folder=tmp_path)


def test_the_readmes_example_prints_its_returns_and_nothing_else(tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    done = python(code, folder=tmp_path)
    assert done.stderr == ""
    assert len([float(line) for line in done.stdout.splitlines()]) == 10


@pytest.mark.skipif("OLDEST_RAY" not in os.environ, reason="make test-oldest runs this")
def test_a_checkpoint_of_the_oldest_ray_opens_under_the_newest(sampler, build, tmp_path):
    assert ray.__version__ == re.search(r"ray\[rllib\]>=([\d.]+)", (ROOT / "pyproject.toml").read_text())[1]
    algorithm = build(small(sampler=sampler))
    algorithm.train()
    code = f"""
import sys, ray
from coagent_rllib.rllib import CoagentPPO
from tests.configs import weights
assert ray.__version__ != {ray.__version__!r}
algo = CoagentPPO.from_checkpoint(sys.argv[1])
assert weights(algo)["act"].tolist() == {weights(algorithm)["act"].tolist()}
assert algo.train()["training_iteration"] == 2
"""
    python(code, algorithm.save_to_path(tmp_path / "saved"), folder=tmp_path, PYTHONPATH=str(ROOT))
