"""A run that stays in one process needs no Ray. Each test has a process of its own, since others start one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import ray

from coagent_rllib import CoagentError
from tests.configs import small, weights

ROOT = Path(__file__).parents[3]
LOCAL_RUN = """
import socket, sys, ray, torch
socket.socket.connect = lambda *_: sys.exit("a socket was opened")
def refuse(*_):
    raise SystemExit("Ray looked for this machine's address")
ray.util.get_node_ip_address.__code__ = refuse.__code__  # under every name that it was imported by
from coagent_rllib.rllib import CoagentPPO
from tests.configs import small, weights

stock = ray.put, ray.util.get_node_ip_address, torch.use_deterministic_algorithms
for sampler in ("vector", "turns"):
    algo = small(sampler=sampler).evaluation(evaluation_interval=1, evaluation_duration=3).build_algo()
    assert algo.train()["evaluation"]["env_runners"]["num_episodes"] == 3
    saved, before = algo.save_to_path(sampler), weights(algo)["act"]
    algo.train()
    algo.restore_from_path(saved)
    for restored in (algo, CoagentPPO.from_checkpoint(saved)):
        assert (weights(restored)["act"] == before).all()
        assert restored.evaluate()["env_runners"]["episode_len_mean"] > 1
        restored.train()
        restored.stop()
assert not ray.is_initialized()
assert not {"torch._dynamo", "torch._inductor.config"} & sys.modules.keys(), "torch's compiler was imported"
assert stock == (ray.put, ray.util.get_node_ip_address, torch.use_deterministic_algorithms)
"""
COMMANDS = """
import sys, ray
from coagent_rllib.cli.main import main
for algorithm in ("ppo", "ippo"):
    assert main([*sys.argv[1:], f"--set=algorithm={algorithm}", f"--out={algorithm}"]) == 0
    assert not ray.is_initialized()
"""


def python(code, *arguments, folder, **variables):
    environment = {**os.environ, "HOME": str(folder), **variables}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
@pytest.mark.contract
def test_a_local_algorithm_trains_evaluates_saves_and_restores_without_ray(tmp_path):
    """It fails without any one of the three patches of `light_start`, or that of `RunnerGroup`."""
    python(LOCAL_RUN, folder=tmp_path)


@pytest.mark.slow
def test_the_command_line_starts_no_ray_for_a_local_run(tmp_path):
    settings = ["stop={env_steps: 1}", "config={train_batch_size_per_learner: 64}"]
    python(COMMANDS, "train", "gridworld-paper", *(f"--set={setting}" for setting in settings), folder=tmp_path)


@pytest.mark.slow
def test_the_guides_example_prints_its_return_and_nothing_else(tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/rllib.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    done = python(code, folder=tmp_path)
    assert done.stderr == ""
    assert 8 < float(done.stdout) < 100  # about what random actions earn


@pytest.mark.skipif("OLDEST_RAY" not in os.environ, reason="make test-oldest runs this")
@pytest.mark.contract
def test_a_checkpoint_of_the_oldest_ray_opens_under_the_newest(build, tmp_path):
    assert ray.__version__ == re.search(r"ray\[rllib\]>=([\d.]+)", (ROOT / "pyproject.toml").read_text())[1]
    saved = {}
    for sampler in ("vector", "turns"):
        algorithm = build(small(sampler=sampler))
        algorithm.train()
        saved[algorithm.save_to_path(tmp_path / sampler)] = weights(algorithm)["act"].tolist()
    code = f"""
import ray
from coagent_rllib.rllib import CoagentPPO
from tests.configs import weights
assert ray.__version__ != {ray.__version__!r}
for path, expected in {saved}.items():
    algo = CoagentPPO.from_checkpoint(path)
    assert weights(algo)["act"].tolist() == expected
    assert algo.train()["training_iteration"] == 2
"""
    python(code, folder=tmp_path, PYTHONPATH=os.pathsep.join([str(ROOT), str(ROOT / "envs")]))


@pytest.mark.contract
def test_asking_for_a_gpu_starts_no_ray(monkeypatch):
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray was started"))
    with pytest.raises(CoagentError, match="asks for GPU 99"):
        small(num_gpus_per_learner=1, local_gpu_idx=99).build_algo()
