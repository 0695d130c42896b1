import gc
import inspect
import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.warm_workers import warm_workers

ROOT = Path(__file__).parents[1]

# A Ray that starts by itself would reach beyond this machine. With these, a test that lacks `local_ray` fails instead.
os.environ.update(RAY_ENABLE_AUTO_CONNECT="0", TUNE_DISABLE_AUTO_INIT="1")
os.environ.update(OMP_NUM_THREADS="1", SDL_VIDEODRIVER="dummy", SDL_AUDIODRIVER="dummy")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
# Ray would start a worker for each CPU that no test can use, since ours have a `runtime_env`.
os.environ.update(RAY_enable_worker_prestart="0", RAY_prestart_worker_first_driver="0")
# At its usual low priority a worker would get no core while other tests run, and so run into time limits.
os.environ.update(RAY_worker_niceness="0")
gc.set_threshold(100_000)  # as the command line does


def pytest_addoption(parser):
    parser.addoption(
        "--reseed", type=int, default=0, metavar="N", help="give every seed another stream, as another CPU"
    )


@pytest.fixture(autouse=True)
def _other_streams(request, monkeypatch):
    """Makes each seed of this process draw other numbers under --reseed. Equal seeds still draw alike.

    Another CPU rounds differently, which sends a training run down another path, so a test must hold on any.
    """
    if not (number := request.config.getoption("--reseed")) or request.node.get_closest_marker("exact_streams"):
        return
    import numpy as np
    import torch

    default_rng, manual_seed = np.random.default_rng, torch.manual_seed

    def jumped(seed=None):
        return np.random.Generator(default_rng(seed).bit_generator.jumped(number))

    monkeypatch.setattr(np.random, "default_rng", jumped)
    monkeypatch.setattr(torch, "manual_seed", lambda seed: manual_seed(seed + 1000 * number))


@pytest.fixture(scope="session", autouse=True)
def _quick_connectors():
    """Each RLlib connector looks up the source of every frame above it, and uses only its caller's frame.

    Under pytest's deep stack that is a sixth of the suite's time. Workers and subprocesses run the original.
    """
    from ray.rllib.connectors import connector_v2

    stack = lambda: [SimpleNamespace(frame=sys._getframe(1)), SimpleNamespace(frame=sys._getframe(2))]
    connector_v2.inspect = SimpleNamespace(**vars(inspect) | {"stack": stack})


@pytest.fixture(autouse=True)
def _curves_on_request(request, monkeypatch):
    """Drawing a tiny run's curves takes longer than training it."""
    if not request.node.get_closest_marker("curves"):
        monkeypatch.setattr("coagent_rllib.experiment.runs.session.draw_run", lambda *_: None)
        for name in ("draw_comparison", "draw_decisions"):
            monkeypatch.setattr(f"coagent_rllib.experiment.studies.comparison_report.{name}", lambda *_: None)


def pytest_collection_finish():
    gc.freeze()  # what the imports made lives to the end, and each full collection would walk through it


@pytest.fixture(scope="session")
def local_ray(tmp_path_factory):
    import ray
    from ray.tune.trainable import trainable

    from coagent_rllib.rllib import start_local_ray

    trainable.DEFAULT_STORAGE_PATH = str(tmp_path_factory.mktemp("ray_results"))
    with warm_workers() as runtime_env:
        start_local_ray(num_cpus=4, log_to_driver=False, object_store_memory=2**28, runtime_env=runtime_env)
        yield
        ray.shutdown()


@pytest.fixture
def build(local_ray):
    """Builds Algorithms, and stops them after the test."""
    built = []

    def build(config):
        built.append(config.build_algo())
        return built[-1]

    yield build
    for algorithm in built:
        algorithm.stop()


@pytest.fixture(params=["vector", "turns"])
def sampler(request):
    return request.param


@pytest.fixture
def short_preparation(monkeypatch):
    """Shortens the gradient check's fit of a baseline and its search for steep tables. That adds noise, but no bias."""
    monkeypatch.setattr("coagent_rllib.experiment.studies.gradient_check._PILOT_STEPS", 3200)
    monkeypatch.setattr("coagent_rllib.analysis.baseline._MINIBATCHES", 30)
    monkeypatch.setattr("coagent_rllib.analysis.steep_tables._STARTS", 1)
    monkeypatch.setattr("coagent_rllib.analysis.steep_tables._EDGES", 2_000_000)


@pytest.fixture
def coagent(capfd, tmp_path, monkeypatch):
    """Runs the command line in this process, in a temporary folder. With --json, `.json` is what it printed."""
    from coagent_rllib.cli.main import main

    def run(*arguments, code=0):
        capfd.readouterr()
        found = main([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        assert found == code, out + err
        assert "Traceback" not in out + err
        return SimpleNamespace(out=out, err=err, json=json.loads(out) if "--json" in arguments and out else None)

    monkeypatch.chdir(tmp_path)
    return run
