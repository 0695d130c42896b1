"""The fast loop at 500 Hz beside a worker that never pauses, against an empty loop, and the cost of a tick."""

import statistics
import time
from collections import defaultdict
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from benchmarks.measure import held, seconds_per_step
from coagent_rllib import CoagentPolicy, Network
from coagent_rllib.engine.realtime.ticks import Ticks
from coagent_rllib.learning.models import build_models
from coagent_rllib.network.layout.wiring import Wiring

HZ, LATENCY, TICKS, ROUNDS = 500, 12, 500, 20
OBSERVATION = np.zeros(8, np.float32)


def busy(inputs: dict[str, Any]) -> int:
    """Computes in Python for longer than its latency, so that the next execution follows at once."""
    end = time.monotonic() + 0.1
    while time.monotonic() < end:
        sum(range(100))
    return 0


def policy_of(**plan: Any) -> CoagentPolicy:
    plan = {"inputs": ["obs"], "output": 3, "latency": LATENCY, **plan}
    network = Network({"plan": plan, "act": {"inputs": ["obs", "plan"], "model": {"hidden": [32, 32]}}}, "act")
    wiring = Wiring(network, Box(-1, 1, OBSERVATION.shape), Discrete(4))
    return CoagentPolicy(wiring, build_models(wiring))


def missed_ticks() -> bool:
    empty, policy = Ticks(HZ), policy_of(function=busy)
    with policy.realtime(HZ) as running:
        for _ in range(ROUNDS):
            running.reset()
            for _ in range(TICKS):
                running.act(OBSERVATION)
            running.reset()
            time.sleep(0.1)  # until the worker rests
            empty.restart()
            for _ in range(TICKS):
                empty.begin()
                empty.end()
        ours, bare = 100 * running.report()["missed_ticks"], 100 * empty.missed / empty.count
    with policy.realtime(HZ, {"plan": "thread"}) as threaded:
        for _ in range(TICKS):
            threaded.act(OBSERVATION)
    thread = threaded.report()["missed_ticks"]
    print(f"missed: {bare:.2f}% when empty, {ours:.2f}% beside a process, {thread:.0%} beside a thread")
    return held("percentage points of ticks missed beyond an empty loop's", ours - bare, at_most=1)


class _Stopwatch:
    """A real clock that adds up the time that it sleeps."""

    asleep, monotonic = 0.0, staticmethod(time.monotonic)

    def sleep(self, seconds: float) -> None:
        start = time.perf_counter()
        time.sleep(seconds)
        self.asleep += time.perf_counter() - start


def cost_of_a_tick() -> bool:
    """Both are called once a period, since a call after a sleep finds cold caches."""
    policy, clock, costs = policy_of(), _Stopwatch(), defaultdict[str, list[float]](list)
    with policy.realtime(HZ, clock=clock) as running:
        for _ in range(ROUNDS // 2):
            for name, actor, pause in (("tick", running, 0), ("act", policy, 1 / HZ)):
                actor.reset()
                start, clock.asleep = time.perf_counter(), 0.0
                for _ in range(TICKS):
                    if pause:
                        clock.sleep(pause)
                    actor.act(OBSERVATION)
                costs[name].append((time.perf_counter() - start - clock.asleep) / TICKS)
    cost = {name: statistics.median(times) for name, times in costs.items()}
    print(", ".join(f"{name}: {1e6 * seconds:.0f} µs" for name, seconds in cost.items()))
    unpaced = _unpaced(policy)
    return held("a tick / policy.act, both once a period", cost["tick"] / cost["act"], at_most=2) & held(
        "a tick / policy.act, both in a tight loop", unpaced, at_most=2
    )


def _unpaced(policy: CoagentPolicy) -> float:
    """No tick waits at this rate, so the worker is always under way, and is asked for its answer on each."""
    with policy.realtime(1e9) as running:
        arms = {
            actor: lambda actor=actor: len([actor.act(OBSERVATION) for _ in range(TICKS)])
            for actor in (running, policy)
        }
        cost = seconds_per_step(arms, ROUNDS)
    return cost[running] / cost[policy]


def main() -> int:
    return int(not missed_ticks() & cost_of_a_tick())
