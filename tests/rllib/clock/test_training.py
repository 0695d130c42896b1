"""Training with `hz`, on a device that exists once, and with `overlap`."""

import os
import signal
import threading
import time

import gymnasium as gym
import numpy as np
import psutil
import pytest
from ray.rllib.connectors.env_to_module import FlattenObservations

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network, architectures
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.rllib import CoagentPGConfig, CoagentPPOConfig
from tests.configs import small, weights
from tests.mock_device import registers

pytestmark = pytest.mark.usefixtures("local_ray")


@pytest.fixture
def device(tmp_path):
    before = set(psutil.Process().children())
    yield registers(tmp_path / "device")
    assert not set(psutil.Process().children()) - before


def on(device, network=None, **settings):
    config = CoagentPPOConfig().environment("tests.mock_device:Slider-v0", env_config={"path": str(device.filename)})
    config.coagents(network=network or architectures.flat(), hz=500, preset="auto")
    return config.update_from_dict({"seed": 0, "train_batch_size": 100, "reuse_batches": 4} | settings)


def goes_on(device, steps=50):
    """Returns once the device has taken that many more steps."""
    goal, deadline = device["steps"] + steps, time.monotonic() + 60
    while device["steps"] < goal:
        assert time.monotonic() < deadline
        time.sleep(0.005)


def greedy(algorithm):
    policy = CoagentPolicy.from_algorithm(algorithm)
    return [policy.act(np.float32([0.4]), greedy=True) for _ in range(9)][-1].item()


SLOW = {"latency": 2, "concurrency": 2}
NETWORKS = {
    "flat": None,
    "a slow learner": Network({"act": Coagent(["obs"], **SLOW)}, "act"),
    "a slow gru": Network({"act": Coagent(["obs"], model={"kind": "gru", "cell": 4}, **SLOW)}, "act"),
    "a simulated latency": Network({"act": Coagent(["obs"], simulated=True, **SLOW)}, "act"),
    "a correction": architectures.residual(lambda inputs: np.zeros((4, 1)), 4, 2, scale=1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_it_learns_on_a_device_that_is_made_once(name, device):
    algorithm = on(device, NETWORKS[name]).build_algo()
    assert (device["made"], device["steps"]) == (1, 0)
    assert abs(greedy(algorithm)) < 0.1
    while greedy(algorithm) < 0.3:
        results = algorithm.train()["env_runners"]
        assert results["num_env_steps_sampled_lifetime"] < 20_000
    assert results["policy_lag"] >= 0
    assert 0 <= results["missed_ticks"] <= 1
    assert len(results["late"]) == (name not in ("flat", "a simulated latency"))
    goes_on(device)  # between two iterations too
    algorithm.stop()
    assert (device["made"], device["closed"] > 0) == (1, True)


@pytest.mark.slow
def test_new_weights_reach_the_actor_and_its_workers(device):
    for network in (None, NETWORKS["a slow learner"]):
        algorithm = on(device, network, lr=0).build_algo()
        algorithm.train()
        state = algorithm.get_weights(["act"])
        state["act"]["model.body.layers.2.bias"][:], state["act"]["model.log_std"][:] = -5, -5
        algorithm.set_weights(state)
        goes_on(device, 200)
        assert [goes_on(device, 2) or device["force"].item() for _ in range(9)].count(-1) >= 5  # 0 at a start
        state["act"]["model.log_std"][:] = np.nan
        with pytest.raises(CoagentError, match="not finite, so the actor does not get them"):
            algorithm.set_weights(state)
        goes_on(device)
        algorithm.stop()


@pytest.mark.slow
def test_a_learner_that_dies_diverges_or_falls_behind_leaves_the_actor_ticking(device):
    algorithm = on(device).build_algo()
    algorithm.train()

    before = weights(algorithm)
    os.kill(algorithm._learner_process.process.pid, signal.SIGKILL)
    goes_on(device)
    with pytest.warns(CoagentWarning, match="the learner has died"):
        algorithm.train()
    np.testing.assert_equal(weights(algorithm), before)
    algorithm.train()
    assert (weights(algorithm)["act"] != before["act"]).any()

    with pytest.warns(CoagentWarning, match=r"not finite.* That update is dropped"):  # noqa: PT031
        device["reward"] = 1e300
        goes_on(device, 5)
        device["reward"] = np.nan
        goes_on(device, 5)
        device["reward"] = 0
        while not algorithm._learner_process.divergences:
            algorithm.train()
    algorithm.train()

    learner = algorithm._learner_process.process.pid
    os.kill(learner, signal.SIGSTOP)
    threading.Thread(target=lambda: goes_on(device, 5000) or os.kill(learner, signal.SIGCONT)).start()
    with pytest.warns(CoagentWarning, match="the learner has fallen behind"):  # noqa: PT031
        algorithm.train()
        for _ in range(3):
            results = algorithm.train()["env_runners"]
    assert results["num_env_steps_sampled_lifetime"] > 5000
    assert np.isfinite(weights(algorithm)["act"]).all()
    said = " ".join(algorithm._diagnosis())
    assert all(words in said for words in ("died 1 time", "were not finite", "fell behind"))
    algorithm.stop()


@pytest.mark.slow
def test_an_error_of_the_env_closes_it_and_keeps_its_type(device):
    algorithm = on(device).build_algo()
    algorithm.train()
    device["hang"] = -1
    with pytest.raises(RuntimeError, match="the cable came loose"):  # noqa: PT012
        while True:
            algorithm.train()
    assert device["closed"] > 0
    algorithm.stop()


def test_a_config_that_fails_closes_the_device(device):
    with pytest.raises(CoagentError, match="do not fit"):
        on(device, architectures.factored_actions(3)).build_algo()
    assert (device["made"], device["closed"] > 0) == (1, True)


@pytest.mark.slow
def test_an_rtgym_env_trains_and_is_not_slowed_twice():
    import rtgym

    class Drone(rtgym.RealTimeGymInterface):
        force = np.zeros(1, np.float32)
        get_observation_space = lambda self: gym.spaces.Tuple([gym.spaces.Box(-1, 1, (1,))])
        get_action_space = lambda self: gym.spaces.Box(-1, 1, (1,))
        get_default_action = lambda self: np.zeros(1, np.float32)
        reset = lambda self, seed=None, options=None: ([self.force], {})
        send_control = lambda self, control: setattr(self, "force", control)
        get_obs_rew_terminated_info = lambda self: ([self.force], -abs(self.force.item() - 0.5), False, {})

    timing = {"time_step_duration": 0.005, "start_obs_capture": 0.005, "ep_max_length": 25}
    make = lambda _: gym.make("real-time-gym-ts-v1", config=rtgym.DEFAULT_CONFIG_DICT | timing | {"interface": Drone})
    from ray.tune import register_env

    register_env("drone", make)
    config = CoagentPPOConfig().environment("drone").coagents(network=architectures.flat(), hz=200, preset="auto")
    algorithm = config.training(train_batch_size=100).debugging(seed=0).build_algo()
    seen = (np.zeros(1, np.float32),) * 2
    while CoagentPolicy.from_algorithm(algorithm).act(seen, greedy=True) < 0.3:
        assert algorithm.train()["env_runners"]["num_env_steps_sampled_lifetime"] < 10_000
    algorithm.stop()


def test_an_env_that_paces_itself_is_never_waited_for():
    from coagent_rllib.engine.realtime.ticks import Ticks
    from tests.policy.clocks import Clock

    ticks = Ticks(50, clock := Clock())
    for step in range(100):
        ticks.begin(), ticks.end()
        clock.now = max(clock.now, (step + 1) / 50 + 0.003)
    assert (clock.now, ticks.missed) == (pytest.approx(2.003), 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"hz": 0}, "hz must be a number"),
        ({"hz": 50, "kind": CoagentPGConfig}, "Use PPO"),
        ({"overlap": True, "critic": "local"}, "Use critic='shared'"),
        ({"overlap": True, "sampler": "turns"}, "Use sampler='vector'"),
        ({"hz": 50, "batch_mode": "complete_episodes"}, "the actor sends a fragment"),
        ({"hz": 50, "callbacks_on_episode_end": print}, "on_episode_end would run in a runner"),
        ({"hz": 50, "_env_to_module_connector": lambda *_: FlattenObservations()}, "A connector would run"),
    ],
)
def test_what_cannot_lag_is_refused(settings, message):
    with pytest.raises(CoagentError, match=message):
        small(num_envs_per_env_runner=1, **settings).validate()


def test_a_simulators_settings_are_warned_of_on_a_device():
    with pytest.warns(CoagentWarning, match="have no effect: num_env_runners, num_envs_per_env_runner"):
        small(hz=50, num_env_runners=2).validate()


@pytest.mark.slow
def test_with_overlap_each_batch_is_one_update_old_and_it_learns(build):
    config = small(network=architectures.flat(), overlap=True, train_batch_size_per_learner=512, minibatch_size=128)
    algorithm = build(config.training(lr=3e-3, num_epochs=4))
    assert algorithm.config.num_env_runners == 1
    for iteration in range(1, 40):
        results = algorithm.train()["env_runners"]
        assert results["policy_lag"] == pytest.approx((iteration - 1) / iteration, abs=0.02)
        if results["episode_return_mean"] > 60:
            break
    assert results["episode_return_mean"] > 60
    (rollout,) = algorithm._collect()
    assert rollout.log_probability is not None
