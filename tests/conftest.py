import gc
import json
import os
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
gc.set_threshold(100_000)  # as the command line does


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
def short_pilot(monkeypatch):
    """Fits the gradient check's baseline to fewer steps. That may add noise, but no bias."""
    monkeypatch.setattr("coagent_rllib.experiment.gradient_check._PILOT_STEPS", 3200)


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
