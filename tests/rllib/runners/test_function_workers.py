"""`function_workers` changes where functions run, and nothing else."""

import os
import time

import numpy as np
import pytest
from gymnasium.spaces import Box

from coagent_rllib import Coagent, CoagentError, Network, architectures
from coagent_rllib.errors import CoagentWarning
from tests.configs import small
from tests.policy.test_realtime import no_worker_is_left  # noqa: F401


def chunk_of(inputs):
    return np.sin(inputs["obs"][..., :3, None] * [1, 7])


def network(**timing):
    coagents = {
        "plan": Coagent(["obs"], Box(-1, 1, (2,)), function=chunk_of, chunk=3, max_age=4, **timing),
        "sign": Coagent(["plan"], 2, function=lambda inputs: int(inputs["plan"][0] > 0)),
        "act": Coagent(["obs", "plan@ahead", "plan@age", "sign"]),
    }
    return Network(coagents, "act")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*max_age has no effect")
@pytest.mark.parametrize(
    "timing",
    [
        {"latency": {"low": 0, "high": 5}, "concurrency": 3},
        {"latency": {"low": 1, "high": 4, "per": "episode"}, "batched": True},
        {},
    ],
)
def test_the_results_are_the_same(timing, local_ray):
    found = []
    for workers in (0, 3):
        algorithm = small(network=network(**timing), function_workers=workers).debugging(seed=0).build_algo()
        for _ in range(3):
            algorithm.train()
        (rollout,) = algorithm.env_runner.collect()
        found.append((algorithm.learner_group.get_weights(), rollout.board[rollout.valid], rollout.final))
        algorithm.stop()
    np.testing.assert_equal(*found)


def failing(how):
    return Network({"plan": Coagent(["obs"], 2, function=how, latency=2), "act": Coagent(["plan"])}, "act")


@pytest.mark.parametrize(
    ("how", "message"),
    [
        (lambda inputs: 1 / 0, "coagent 'plan': its function raised ZeroDivisionError"),
        (lambda inputs: os._exit(3), "the worker of coagent 'plan' has died"),
    ],
)
def test_a_failure_names_the_coagent(how, message, local_ray):
    algorithm = small(network=failing(how), function_workers=1).build_algo()
    with pytest.raises(CoagentError, match=message):
        algorithm.train()
    algorithm.stop()


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 1])
def test_a_function_that_hangs_is_named(workers, local_ray, monkeypatch, tmp_path):
    def hangs_once(inputs):
        if not (tmp_path / "hung").exists():
            (tmp_path / "hung").touch()
            time.sleep(2.5)
        return 0

    algorithm = small(network=failing(hangs_once), function_workers=workers).build_algo()
    monkeypatch.setattr("coagent_rllib.simulators.call_monitor.PATIENCE", 0.3)
    with pytest.warns(CoagentWarning, match="coagent 'plan' has not returned from its function"):
        algorithm.train()
    algorithm.stop()


def test_where_it_cannot_work_that_is_said():
    with pytest.raises(CoagentError, match=r"function_workers.*sampler='vector'"):
        small(network=failing(len), function_workers=2, sampler="turns").validate()
    with pytest.warns(CoagentWarning, match="function_workers has no effect"):
        small(network=architectures.flat(), function_workers=2).validate()
    with pytest.raises(CoagentError, match="every coagent is a function"):
        small(network=Network({"act": Coagent(function=len)}, "act")).validate()
