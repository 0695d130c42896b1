"""Copies in processes of their own, and envs that fail, die or stall."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import psutil
import pytest

from coagent_rllib.errors import CoagentWarning, EnvError, env_failure
from coagent_rllib.simulators import call_monitor, env_processes
from coagent_rllib.simulators.copies import env_seeds
from coagent_rllib.simulators.vector_envs import one_copy, vectorise
from tests.simulator_envs import Broken, Solo

NAME, ACTIONS = "env 'Sim'", np.zeros(2, int)


def broken(how, mode, count=2, **more):
    envs = vectorise([partial(Broken, how, **more)] * count, mode, NAME)
    envs.reset(seed=0)
    envs.step(ACTIONS[:count]), envs.step(ACTIONS[:count])
    return closing(envs)


def test_async_gives_what_gymnasiums_own_does():
    makers, rng = [partial(gym.make, "CartPole-v1")] * 2, np.random.default_rng(0)
    with closing(vectorise(makers, "async")) as ours, closing(gym.vector.SyncVectorEnv(makers)) as stock:
        np.testing.assert_equal(ours.reset(seed=3), stock.reset(seed=3))
        for env in (ours, stock):
            env.set_attr("gravity", [5.0, 20.0])
        for action in rng.integers(2, size=(80, 2)):
            np.testing.assert_equal(ours.step(action), stock.step(action))
        assert ours.get_attr("gravity") == (5.0, 20.0)


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize(
    ("how", "kind", "message"),
    [
        (
            "shape",
            EnvError,
            "gave an observation of shape (4,) from step(), where an observation of Box(0.0, 1.0, (3,)",
        ),
        ("reward", EnvError, "gave [1.0, 2.0] as its reward from step(), where one number was due"),
        ("old", EnvError, "where (observation, reward, terminated, truncated, info) was due"),
        ("lines", RuntimeError, "failed in step(): RuntimeError: solver diverged:\n[0. 1.]"),
        ("oserror", ConnectionResetError, "failed in step(): ConnectionResetError: [Errno 104] reset by peer"),
        ("swig", Exception, "failed in step(): Unpicklable: bad seed"),
        ("exit", EnvError, "called sys.exit(0) in step()"),
    ],
)
def test_a_failure_names_the_env_and_keeps_its_type(mode, how, kind, message):
    with broken(how, mode) as envs, pytest.raises(kind) as caught:
        envs.step(ACTIONS)
    assert env_failure(caught.value).startswith(NAME)
    assert message in env_failure(caught.value)


@pytest.mark.parametrize(("how", "message"), [("die", "was killed by signal 9 .* in step"), ("info", "cannot be sent")])
def test_a_worker_that_cannot_answer_is_named(how, message):
    with broken(how, "async") as envs, pytest.raises(EnvError, match=f"{NAME}.*{message}"):
        envs.step(ACTIONS)
    assert not any(process.is_alive() for process in envs.processes)


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.filterwarnings("ignore:a further copy")
def test_no_copy_is_left_if_a_later_one_cannot_be_made(mode):
    before = psutil.Process().children()
    with pytest.raises(FileNotFoundError, match="no licence file"):
        vectorise([Solo, partial(Broken, "constructor")], mode, NAME)
    assert set(psutil.Process().children()) <= set(before)
    Solo().close()


def test_workers_outlive_ctrl_c():
    with broken("", "async") as envs:
        for process in envs.processes:
            assert os.getpgid(process.pid) != os.getpgid(0)  # a terminal signals its whole group
            os.kill(process.pid, signal.SIGINT)
        assert envs.step(ACTIONS)[1].tolist() == [1, 1]


@pytest.mark.filterwarnings("ignore:.*had not returned from close")
@pytest.mark.parametrize("how", ["hang", "close"])
def test_closing_ends_a_worker_that_hangs(how, monkeypatch):
    monkeypatch.setattr(env_processes, "IDLE_GRACE", 0.1)
    monkeypatch.setattr(env_processes, "BUSY_GRACE", 0.1)
    with broken(how, "async", seconds=600) as envs:
        envs.step_async(ACTIONS)
        if how == "close":
            envs.step_wait()
    assert [process.exitcode for process in envs.processes] == [-signal.SIGKILL] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "count", "advice"),
    [("sync", 2, " 2 copies share this process.*async"), ("sync", 1, "$"), ("async", 1, " It runs alone")],
)
def test_a_stall_is_named_with_its_likely_fix(mode, count, advice, monkeypatch):
    monkeypatch.setattr(call_monitor, "PATIENCE", 0.1)
    message = rf"{NAME} has not returned from step\(\) for 0\.1 s\.{advice}"
    with broken("hang", mode, count, seconds=1.5) as envs, pytest.warns(CoagentWarning, match=message):
        envs.step(ACTIONS[:count])


def test_a_process_that_holds_a_copy_is_not_forked():
    with closing(one_copy(Solo, NAME)), closing(one_copy(Solo, NAME, apart=True)) as second:
        assert second.reset(seed=2**31 + 5) == (0, {})
        assert second.step(0)[1] == 1


def test_env_seeds_fit_a_signed_32_bit_integer():
    assert 2**30 < max(env_seeds(0, 100)) < 2**31


def test_copies_go_on_after_a_value_that_cannot_be_sent_to_one_of_them():
    with closing(vectorise([partial(gym.make, "CartPole-v1")] * 2, "async")) as envs:
        with pytest.raises(TypeError, match="pickle"):
            envs.set_attr("gravity", [5.0, threading.Lock()])
        envs.reset(seed=0)
        assert envs.get_attr("gravity") == (5.0, 9.8)


class Fatal(Solo):
    def close(self):
        os._exit(6)


def test_a_death_in_close_is_named():
    with pytest.warns(CoagentWarning, match=rf"{NAME} exited with code 6 in close\(\)"):
        one_copy(Fatal, NAME, apart=True).close()


SCRIPT = """
import multiprocessing, sys
import gymnasium as gym

class Inner(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        if torch := sys.modules.get("torch"):  # a fork has the parent's, whose threads have run
            torch.ones(500, 500).tanh()
        return 0, 1.0, True, False, {}

    def loaded(self):
        return [name for name in ("torch", "ray") if name in sys.modules]

class Announced(Inner):
    def __init__(self, made):
        made.set()

if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[1])
    import torch
    from coagent_rllib.rllib import CoagentPPOConfig
    from coagent_rllib.simulators.vector_envs import one_copy

    torch.set_num_threads(2)
    torch.ones(500, 500).tanh()
    gym.register("Inner-v0", Inner)
    gym.register("Outer-v0", lambda: gym.make("Inner-v0").unwrapped)
    config = CoagentPPOConfig().environment("Outer-v0").coagents(network="option_critic")
    config.env_runners(num_envs_per_env_runner=2, gym_env_vectorize_mode="async")
    algorithm = config.training(train_batch_size_per_learner=8, minibatch_size=8, num_epochs=1).build_algo()
    print(algorithm.train()["env_runners"]["episode_return_mean"], algorithm.env_runner.env.call("loaded")[0])
    algorithm.stop()
    made = multiprocessing.Event()
    one_copy(lambda: Announced(made), "env 'Announced'", apart=True).close()
    print(made.is_set())
"""


@pytest.mark.slow
@pytest.mark.parametrize(("start", "loaded"), [("fork", ["torch", "ray"]), ("spawn", []), ("forkserver", [])])
def test_async_copies_train_under_each_start_method_and_only_a_fork_has_torch_and_ray(tmp_path, start, loaded):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    variables = os.environ | {"OMP_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, script, start], text=True, timeout=120, env=variables)
    assert printed.splitlines() == [f"1.0 {loaded}", "True"]
