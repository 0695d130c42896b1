"""A policy on the clock: first on one that the test controls, and then with real time and workers that fail."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from gymnasium.spaces import Box, Discrete
from ray.rllib.connectors.env_to_module import FlattenObservations, PrevActionsPrevRewards

from coagent_rllib import CoagentError, CoagentPolicy, Network
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.learning.models import build_models
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.policy.connectors import Connectors
from coagent_rllib.policy.filters import Filter, Filters
from tests import planners
from tests.configs import small
from tests.policy.clocks import Clock, clocked
from tests.policy.test_export import policy_of

NONE = 99  # what shows before the first delivery


def relay(function="tests.planners:obey", **timing):
    """The action is the observation that `plan` began with."""
    plan = {"inputs": ["obs"], "function": function, "initial": NONE, "latency": 3, **timing}
    network = Network({"plan": plan, "idler": {"output": 2, "model": "tabular"}}, "plan")
    wiring = Wiring(network, Discrete(110), Discrete(110))
    return CoagentPolicy(wiring, build_models(wiring))


def play(actor, observations, seed=0, **arguments):
    actor.reset(seed)
    return [actor.act(observation, **arguments) for observation in observations]


def workers_left():
    ours = [
        child
        for child in psutil.Process().children()
        if child.status() == "zombie" or "run_fresh" in " ".join(child.cmdline())
    ]
    return [child for child in ours if child.pid not in workers_left.before] + [
        thread for thread in threading.enumerate() if thread.name.startswith("coagent plan")
    ]


@pytest.fixture(autouse=True)
def no_worker_is_left():
    workers_left.before = {child.pid for child in psutil.Process().children()}
    yield
    assert not workers_left()


PLAN = {"inputs": ["obs", "plan@prev", "act@prev"], "output": 4}
GRU = {"kind": "gru", "cell": 5}
CASES = {
    "fixed": ({"latency": 3}, {}),
    "a pure delay": ({"latency": 3, "concurrency": 3, "output": Box(-1, 1, (2,))}, {}),
    "random": ({"latency": {"low": 1, "high": 5}, "concurrency": 3, "execute": 0.7}, {}),
    "a population": ({"latency": {"low": 2, "high": 4}, "units": 3, "execute": 0.5, "concurrency": 2}, {}),
    "recurrent": ({"latency": 3, "concurrency": 2, "model": GRU}, {}),
    "recurrent units": ({"latency": 4, "units": 2, "execute": 0.5, "model": GRU}, {}),
    "substeps": ({"latency": 3}, {"substeps": 2}),
    "a function": ({"latency": 2, "function": lambda inputs: int(inputs["obs"].argmax())}, {}),
}


def case(name):
    plan, settings = CASES[name]
    coagents = {"plan": PLAN | plan, "act": {"inputs": ["obs", "plan", "fired"]}}
    trigger = {"execute": {"when": "plan"}, "units": plan.get("units")} if "output" not in plan else {}
    coagents["fired"] = {"inputs": ["obs"], "output": Box(-1, 1, (1,)), **trigger}
    return policy_of(Network(coagents, "act", **settings), action_space=Box(-9, 9, (2,)))


@pytest.mark.parametrize(("name", "kind"), [*((name, "thread") for name in CASES), ("recurrent", "process")])
def test_with_no_late_output_a_greedy_policy_acts_as_in_simulated_time(name, kind):
    policy, observations = case(name), np.random.default_rng(0).normal(size=(40, 4)).astype(np.float32)
    if name == "fixed":
        filters = Filters(of_coagents={"plan": (Filter(np.full(10, 0.5), np.full(10, -0.3), 5.0),)})
        policy.connectors = Connectors(policy.wiring.observation_space, filters=filters)
    with clocked(policy, kind) as running:
        for seed in range(3):
            found, expected = (play(actor, observations, seed, greedy=True) for actor in (running, policy))
            np.testing.assert_array_equal(found, expected)
        report = running.report()
    assert (report["ticks"], report["missed_ticks"], report["late"], report["failures"]) == (
        120,
        0,
        {"plan": 0},
        {"plan": 0},
    )


def test_it_keeps_an_episode_apart_from_its_policys_behind_a_connector(build):
    remind = lambda *_, **__: [PrevActionsPrevRewards(n_prev_actions=2), FlattenObservations()]
    network = Network({"plan": PLAN | {"latency": 2}, "act": {"inputs": ["obs", "plan"]}}, "act")
    policy = CoagentPolicy.from_algorithm(build(small(network=network).env_runners(env_to_module_connector=remind)))
    with clocked(policy) as running:
        running.reset(0), policy.reset(0)
        for observation in np.random.default_rng(0).normal(size=(9, 4)).astype(np.float32):
            assert running.act(observation, greedy=True, reward=1) == policy.act(observation, greedy=True, reward=1)
            assert running.stepper.board[0, :8].tolist() == policy._stepper.board[0, :8].tolist()


@pytest.mark.exact_streams
def test_a_seed_fixes_what_workers_draw():
    observations = np.zeros((30, 4), np.float32)
    with clocked(case("a pure delay")) as running:
        first, again, other = (np.array(play(running, observations, seed)) for seed in (0, 0, 1))
        shown = {running.stepper.held["plan"].tobytes() for _ in range(5) if running.act(observations[0]) is not None}
    assert (first == again).all()
    assert (first != other).any()
    assert len(shown) == 5


def gated(clock):
    """A function that takes as long as the clock says."""

    def plan(inputs):
        began = clock.began[inputs["obs"]]
        while clock.now < began + clock.takes - 1e-9:
            time.sleep(0.0005)
        return inputs["obs"]

    clock.began = np.arange(100) * 0.02
    return plan


@pytest.mark.parametrize(
    ("takes", "expected", "late"),
    [(0.04, [NONE] * 3 + [0] * 3 + [3] * 3 + [6] * 2, 0), (0.1, [NONE] * 5 + [0] * 5 + [5], 1)],
)
def test_an_early_output_waits_and_a_late_one_is_delivered_when_it_comes(takes, expected, late):
    clock = Clock(takes)
    with clocked(relay(gated(clock)), clock=clock) as running:
        assert play(running, range(11)) == expected
        report = running.report()
    assert clock.now == pytest.approx(10 / 50)
    assert report["late"] == {"plan": late}
    assert report["latency"] == {"plan": {"probabilities": [0] * round(takes * 50) + [1]}}
    assert relay(latency=report["latency"]["plan"]).network.coagents["plan"].latency.low == round(takes * 50)


def test_an_output_from_before_a_reset_is_never_delivered():
    release = threading.Event()
    policy = relay(lambda inputs: inputs["obs"] if inputs["obs"] or release.wait() else None, latency=1)
    with clocked(policy, clock=(clock := Clock(np.inf))) as running:
        assert play(running, [0, 0]) == [NONE, NONE]
        assert play(running, [7]) == [NONE]  # the worker is still busy with the 0
        release.set()
        clock.takes = 0
        assert [running.act(8) for _ in range(3)] == [7, 8, 8]
        assert running.report()["late"] == {"plan": 1 / 4}


def test_a_tick_is_missed_if_its_action_is_not_ready_within_its_period_and_none_is_made_up_for():
    clock, times = Clock(), []
    with relay(latency=0).realtime(10, clock=clock) as running:
        for pause in (0.05, 0.15, 0.02, 0.75, 0, 0, 0):
            running.act(0)
            times.append(clock.now)
            clock.now += pause
        assert running.report() == {"ticks": 7, "missed_ticks": 1 / 7, "late": {}, "failures": {}, "latency": {}}
    assert times == pytest.approx([0, 0.1, 0.25, 0.3, 1.05, 1.15, 1.25])


def until(running, observation, done):
    """Acts on that observation until `done(action)`, and returns the actions."""
    actions, deadline = [running.act(observation)], time.monotonic() + 60
    while not done(actions[-1]):
        assert time.monotonic() < deadline
        actions.append(running.act(observation))
    return actions


def survives(running, order, message):
    """The worker misbehaves once, after which the last output holds until the next comes."""
    until(running, 1, lambda action: action == 1)
    before = running.report()["failures"]["plan"]
    with pytest.warns(CoagentWarning, match=f"the worker of coagent 'plan' {message}"):  # noqa: PT031
        actions = until(running, order, lambda _: running.stepper.executed["plan"].any())
        actions += until(running, 2, lambda action: action == 2)
    assert set(actions) == {1, 2}
    assert running.report()["failures"]["plan"] == before + 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["process", "thread"])
def test_a_real_worker_that_is_late_raises_or_hangs(kind):
    with relay().realtime(100, {"plan": kind}, timeout=1) as running:
        running.reset(seed=0)
        actions = until(running, planners.SLOW, lambda action: action != NONE)
        report = running.report()
        assert (len(actions) > 3, report["late"], report["failures"]) == (True, {"plan": 1}, {"plan": 0})
        assert len(report["latency"]["plan"]["probabilities"]) == len(actions)
        survives(running, planners.RAISE, "failed: its function raised RuntimeError: no route")
        survives(running, planners.HANG if kind == "process" else planners.SPIN, "gave no answer in 1 s")


@pytest.mark.slow
def test_a_process_that_exits_is_killed_or_gives_a_wrong_value(monkeypatch):
    with relay().realtime(100) as running:
        survives(running, planners.OUTSIDE, "failed: its function returned 999")
        survives(running, planners.EXIT, r"has died \(it .*\), and is started again")
        os.kill(running.stepper.pools["plan"].seats[0].worker.process.pid, signal.SIGKILL)
        with monkeypatch.context() as patch:  # and the first try to start it again fails
            patch.setattr(sys, "executable", "no such python")
            until(running, 2, lambda _: running.report()["failures"] == {"plan": 4})
        assert set(until(running, 3, lambda action: action == 3)) == {2, 3}
        assert running.report()["failures"] == {"plan": 4}


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("kind", ["process", "thread"])
def test_an_error_ends_busy_workers(kind, error):
    with pytest.raises(error), relay(concurrency=2).realtime(100, {"plan": kind}) as running:  # noqa: PT012
        play(running, [planners.SPIN] * 2)
        assert len(workers_left()) == 2
        raise error
    with pytest.raises(CoagentError, match="its workers have been closed"):
        running.act(0)
    assert running.report()["ticks"] == 2


def test_workers_end_when_nobody_can_close_them_any_more():
    relay().realtime(100).act(planners.SPIN)
    gc.collect()
    assert not workers_left()


ORPHANING = """
import sys, time
from coagent_rllib.engine.realtime.process_worker import ProcessWorker, program_of
from tests import planners
worker = ProcessWorker(program_of(lambda: planners.obey))
worker.wait(60), worker.send(({"obs": planners.SPIN},))
print(worker.process.pid, flush=True)
time.sleep(60)
"""


@pytest.mark.slow
def test_a_busy_process_ends_when_its_caller_is_killed():
    with subprocess.Popen([sys.executable, "-c", ORPHANING], stdout=subprocess.PIPE) as caller:
        worker = psutil.Process(int(caller.stdout.readline()))
        caller.kill()
        assert caller.stdout.read() == b""  # it returns once the worker, which shares it, has ended
    assert worker not in psutil.Process().children(recursive=True)


@pytest.mark.slow
def test_a_ray_actor_that_raises_or_exits(local_ray):
    import ray

    with relay().realtime(100, {"plan": "ray"}, timeout=30) as running:
        survives(running, planners.RAISE, "failed: its function raised RuntimeError: no route")
        survives(running, planners.EXIT, "has died .*ActorDiedError")
        actor = running.stepper.pools["plan"].seats[0].worker.actor
    with pytest.raises(ray.exceptions.ActorDiedError):
        ray.get(actor.answer_pickled.remote(b""), timeout=30)


@pytest.mark.parametrize(
    ("policy", "arguments", "message"),
    [
        ({}, {"hz": 0}, "hz must be a number"),
        ({}, {"workers": {"plam": "thread"}}, "Did you mean 'plan'"),
        ({}, {"workers": {"plan": "threads"}}, "Did you mean 'thread'"),
        ({}, {"workers": {"plan": {"num_gpus": 1}}}, "has no key 'num_gpus'"),
        ({}, {"workers": {"idler": "thread"}}, "'idler', which has no latency"),
        ({"function": "tests.planners:obay"}, {}, "'plan' could not start: .*Did you mean 'obey'"),
        ({"function": "tests.planners:obay", "latency": 0}, {}, "coagent 'plan': .*Did you mean 'obey'"),
        ({"function": threading.Lock().acquire}, {}, "coagent 'plan': it cannot be sent to another process"),
    ],
)
def test_what_cannot_run_is_refused_at_once(policy, arguments, message):
    with pytest.raises(CoagentError, match=message):
        relay(**policy).realtime(**{"hz": 50, **arguments})


def test_the_worker_ray_starts_no_cluster(monkeypatch):
    monkeypatch.setattr("ray.is_initialized", lambda: False)
    with pytest.raises(CoagentError, match="coagent 'plan': the worker 'ray' needs a cluster"):
        relay().realtime(50, {"plan": "ray"})
