"""What the clock does for a device: fresh readings, ages that follow time, failures, and an unbiased latency."""

import os
import signal
import threading
import time

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Sequence, Text

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network
from coagent_rllib.errors import CoagentWarning
from tests import planners
from tests.policy.clocks import Clock, clocked
from tests.policy.test_export import policy_of
from tests.policy.test_realtime import NONE, no_worker_is_left, play, relay, until  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:the worker of coagent")


def aged(**timing):
    """The action is the age of `plan`."""
    plan = Coagent(["obs"], 110, function=planners.obey, **timing)
    act = Coagent(["plan@age"], function=lambda inputs: inputs["plan@age"])
    return CoagentPolicy.untrained(Network({"plan": plan, "act": act}, "act"), Discrete(110), Discrete(100))


def test_after_wait_the_act_does_not_wait_and_a_second_wait_lets_a_tick_go():
    clock, times = Clock(), []
    with clocked(aged(execute={"every": 99}), clock=clock, hz=10) as running:
        for waits in (1, 1, 0, 2, 1):
            for _ in range(waits):
                running.wait()
            read = clock.now
            times.append((read, running.act(0), clock.now))
    np.testing.assert_allclose(times, [(0, 0, 0), (0.1, 1, 0.1), (0.1, 2, 0.2), (0.4, 4, 0.4), (0.5, 5, 0.5)])


def test_missed_ticks_count_in_an_age_a_chunk_and_max_age():
    chunk = relay(lambda inputs: np.arange(9), chunk=9, max_age=6, latency=1, execute={"every": 99})
    for policy, expected in ((aged(latency=1, execute={"every": 99}), [0, 1, 4, 5, 7]), (chunk, [NONE, 1, 4, 5, NONE])):
        clock, found = Clock(), []
        with clocked(policy, clock=clock, hz=10) as running:
            for pause in (0, 0.33, 0, 0.25, 0):
                found.append(running.act(0))
                clock.now += pause
        assert found == expected


def test_an_output_under_way_ages_over_a_missed_tick():
    clock = Clock()
    with clocked(aged(latency=2), clock=clock, hz=10) as running:
        assert play(running, [0] * 3) == [0, 1, 2]
        clock.sleep(0.4)
        assert [running.act(0) for _ in range(2)] == [6, 5]


def test_on_arrival_an_output_does_not_wait_for_its_latency_and_needs_no_signal():
    for latency in (5, {"info": "delay"}):
        with clocked(relay(latency=latency), deliver="arrival") as running:
            assert play(running, range(4)) == [NONE, 0, 1, 2]
    with pytest.raises(CoagentError, match="Did you mean 'arrival'"):
        relay().realtime(50, deliver="arival")


def test_a_simulated_latency_has_no_worker_and_counts_only_in_the_age():
    with clocked(relay(simulated=True)) as running:
        assert play(running, range(4)) == [0, 1, 2, 3]
        assert running.report()["late"] == {}
    with clocked(aged(latency=3, concurrency=3, simulated=True)) as running:
        assert play(running, range(3)) == [3, 3, 3]
    assert play(relay(simulated=True), range(4)) == [NONE, NONE, NONE, 0]


def test_on_failure_and_max_age_act_on_their_ticks():
    told, clock = [], Clock()
    note = lambda name, error: told.append((round(clock.now * 50), name, str(error), threading.current_thread()))
    with clocked(relay(latency=1, max_age=2), clock=clock, on_failure=note) as running:
        assert play(running, [1, planners.RAISE, planners.RAISE, 2, 3]) == [NONE, 1, 1, NONE, 2]
    assert [own[:2] for own in told] == [(2, "plan"), (3, "plan")]
    assert "RuntimeError: no route" in told[0][2]
    assert told[0][3] is threading.current_thread()


def test_an_error_of_on_failure_reaches_the_caller_who_may_go_on():
    def stop(name, error):
        raise error

    with clocked(relay(latency=1), on_failure=stop) as running:
        running.act(planners.RAISE)
        with pytest.raises(CoagentError, match="no route"):
            running.act(1)
        assert [running.act(2), running.act(3)] == [NONE, 2]


@pytest.mark.slow
def test_after_a_thousand_faults_a_hang_is_noticed_as_soon_as_the_first():
    clock, noticed = Clock(), []

    def plan(inputs):
        while inputs["obs"] == planners.HANG:
            time.sleep(0.0005)
        return planners.obey(inputs)

    with clocked(relay(plan, latency=1), clock=clock, hz=2, on_failure=lambda *_: noticed.append(clock.now)) as running:
        pool, waits = running.stepper.pools["plan"], set()
        for fault in range(1000):
            until(running, fault % 2, lambda action, due=fault % 2: action == due)
            clock.takes = np.inf
            pool.open[0].ended.wait(30)
            running.act(planners.HANG)
            began = clock.now
            while pool.seats[0].call is None:
                time.sleep(0.0001)
            until(running, 5, lambda _, fault=fault: len(noticed) > fault)
            waits.add(noticed[-1] - began)
            clock.takes = 0
            while not pool.alive:
                time.sleep(0.0001)
    assert waits == {10.5}  # the tick after 20 latencies


@pytest.mark.slow
def test_a_worker_that_hangs_while_it_restarts_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("BUSY_FILE", str(tmp_path / "busy"))
    told = []
    with relay("tests.planners:Stuck").realtime(100, timeout=1, on_failure=lambda _, e: told.append(str(e))) as running:
        (tmp_path / "busy").touch()
        until(running, planners.EXIT, lambda _: told)
        until(running, 2, lambda action: action == 2)
    assert len(told) == 2
    assert "has died" in told[0]
    assert "after its restart" in told[1]


def test_the_loop_goes_on_while_a_stopped_worker_takes_no_frame_and_while_another_starts(monkeypatch):
    """Both block their thread until the loop has ticked on."""
    from coagent_rllib.processes import child

    frame = Box(0, 255, (480, 640, 3), np.uint8)
    act = Coagent(["obs"], function=lambda inputs: 0, latency=1)
    with CoagentPolicy.untrained(Network({"act": act}, "act"), frame, Discrete(2)).realtime(
        500, timeout=0.05
    ) as running:
        seat = running.stepper.pools["act"].seats[0]
        starting, release, start = threading.Event(), threading.Event(), child._start_fresh
        monkeypatch.setattr(
            child, "_start_fresh", lambda *given: starting.set() or (release.wait(60) and start(*given))
        )
        os.kill(seat.worker.process.pid, signal.SIGSTOP)
        seen = frame.sample()
        until(running, seen, lambda _: running.report()["failures"]["act"])
        assert not starting.is_set()  # the frame is still being sent
        until(running, seen, lambda _: starting.is_set())
        running.act(seen)
        release.set()
        until(running, seen, lambda _: running.report()["latency"]["act"])


@pytest.mark.parametrize(("episode", "concurrency"), [(100, 1), (3, 1), (7, 1), (7, 2)])
def test_the_latency_is_the_functions_whatever_queues_resets_and_a_slow_first_call_do(episode, concurrency):
    clock, calls, ends = Clock(np.inf), threading.local(), {}

    def plan(inputs):
        calls.count = getattr(calls, "count", 0) + 1
        ends[threading.get_ident()] = done = clock.now + 0.02 * (5 if calls.count > 1 else 12)
        while clock.now < done - 1e-9:
            time.sleep(0.0002)
        return 0

    def settle():
        """Waits until each call that should have ended has, and each that can start has."""
        while True:
            busy = sum(end > clock.now + 1e-9 for end in list(ends.values()))
            unstarted = [one for one in pool.open if not one.ended.is_set() and one not in running_now()]
            if len(running_now()) == busy and (busy == concurrency or not unstarted):
                return
            time.sleep(0.0002)

    with clocked(relay(plan, latency=1, concurrency=concurrency), clock=clock) as running:
        pool = running.stepper.pools["plan"]
        running_now = lambda: [call.execution for call in [seat.call for seat in pool.seats] if call]
        for tick in range(60):
            if tick % episode == 0:
                running.reset()
                clock.now += 0.02
            running.wait()
            settle()
            running.act(0)
            settle()
        assert running.report()["latency"]["plan"] == {"probabilities": [0] * 5 + [1]}


@pytest.mark.parametrize(
    "plan",
    [
        Coagent(["obs"], 2, model="linear", units=32, execute=0.5, latency=8),
        Coagent(["obs"], 2, model="gru", latency=8, concurrency=8),
    ],
)
def test_executions_that_start_on_one_tick_do_not_wait_a_tick_each(plan):
    policy = policy_of(Network({"plan": plan, "act": Coagent(["obs", "plan"])}, "act", substeps=4))
    with clocked(policy) as running:
        play(running, np.zeros((20, 4)))
        assert running.report()["late"] == {"plan": 0}


def test_the_clock_is_fine_where_time_monotonic_is_coarse(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    with relay(latency=0).realtime(1000) as running:
        play(running, [0, 0])
        assert running.stepper.ticks.ended > running.stepper.ticks.began > 0


@pytest.mark.parametrize("kind", ["thread", "process"])
def test_each_worker_has_its_own_warmed_up_instance_of_a_class(kind):
    policy = relay("tests.planners:Solver", latency=2, concurrency=2, execute={"every": 1})
    with clocked(policy, kind) as running:
        shown = play(running, [0] * 12)[2:]
        assert running.report()["failures"] == {"plan": 0}
    assert shown[0] == 1
    assert max(shown) <= 10
    assert play(policy, [0] * 5)[2:] == [1, 2, 3]


@pytest.mark.parametrize("kind", [None, "thread", "process", pytest.param("ray", marks=pytest.mark.slow)])
def test_a_function_gets_its_own_copy_in_the_inputs_type(kind, request):
    if kind == "ray":
        request.getfixturevalue("local_ray")
    space = Dict(tilt=Box(-1, 1, (50_000,)), name=Text(3), points=Sequence(Box(0, 9, (1,)), stack=True))
    seen = {"tilt": np.zeros(50_000), "name": "arm", "points": np.zeros((3, 1), np.float32)}
    act = Coagent(["obs"], function=planners.overwrites, latency=int(kind is not None), initial=0)
    with clocked(CoagentPolicy.untrained(Network({"act": act}, "act"), space, Discrete(2)), kind) as running:
        assert play(running, [seen] * 3)[1:] == [1, 1]
    assert not seen["tilt"].any()
    assert not seen["points"].any()


def test_a_frame_that_only_a_function_reads_is_not_encoded():
    space = Dict(tilt=Box(-1, 1, (1,)), frame=Box(0, 255, (48, 64, 3), np.uint8))
    coagents = {"see": Coagent(["frame"], 2, function=lambda inputs: 1), "act": Coagent(["tilt", "see"])}
    policy = CoagentPolicy.untrained(Network(coagents, "act", {key: {"key": key} for key in space}), space, Discrete(2))
    policy.act({"tilt": [0.5], "frame": np.full((48, 64, 3), 9, np.uint8)})
    assert policy._stepper.board[policy._stepper.board != 0].tolist() == [0.5, 1]


def test_too_many_workers_are_warned_of_before_any_starts(monkeypatch):
    monkeypatch.setattr("coagent_rllib.processes.child._start_fresh", None)
    with pytest.warns(CoagentWarning, match="about to start 200 workers.*simulated"), pytest.raises(TypeError):
        relay(latency=200, concurrency=200).realtime(50)
