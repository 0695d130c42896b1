"""Runs a trained network on a real clock. docs/hardware.md explains it."""

import copy
import importlib
import os
import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from coagent_rllib.engine.functions import FunctionCall
from coagent_rllib.engine.realtime.hardware import on_hardware
from coagent_rllib.engine.realtime.pool import Pool, worker_count
from coagent_rllib.engine.realtime.process_worker import ProcessWorker, program_of
from coagent_rllib.engine.realtime.stepper import ClockOptions, ClockStepper
from coagent_rllib.engine.realtime.thread_worker import ThreadWorker
from coagent_rllib.engine.realtime.tick_log import TickLog
from coagent_rllib.engine.realtime.ticks import Ticks
from coagent_rllib.engine.realtime.work import calling, drawing
from coagent_rllib.engine.realtime.worker import Work, Worker, pickled
from coagent_rllib.errors import CoagentError, brief, located, suggest, warn
from coagent_rllib.learning.models.frozen.conversion import frozen
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.own_files import unused_name
from coagent_rllib.parsing import values

if TYPE_CHECKING:
    from coagent_rllib.policy.trained import CoagentPolicy

WORKERS = ("process", "thread", "ray")
DELIVERIES = ("latency", "arrival")
_MANY_PROCESSES, _MANY_THREADS = 32, 256
_RAY_WORKER = "coagent_rllib.rllib.ray_worker"  # imported by name, since a policy needs no Ray


class Realtime:
    """Acts like its policy, once on each tick. Get one from `CoagentPolicy.realtime`, and close it."""

    def __init__(
        self,
        policy: "CoagentPolicy",
        hz: float,
        workers: Mapping[str, Any] | None,
        timeout: float | None,
        clock: Any,
        deliver: str = DELIVERIES[0],
        on_failure: Callable[[str, Exception], Any] | None = None,
        record: str | os.PathLike[str] | None = None,
        *,
        for_training: bool = False,
    ) -> None:
        hz = values.number(hz, "hz", 1e-6)
        ticks = Ticks(hz, clock)
        timeout = None if timeout is None else values.number(timeout, "timeout", 1e-6)
        on_arrival = values.choice(deliver, "deliver", DELIVERIES) == "arrival"
        if on_failure is not None and not callable(on_failure):
            raise CoagentError(f"on_failure must be a function of a name and an error, but is {brief(on_failure)}.")
        if policy.connectors.running and policy.connectors.by_turns:
            raise CoagentError(
                "this policy's connectors run on each coagent's turn, which a clock does not wait for. "
                "Train it with sampler='vector'."
            )
        wiring = on_hardware(policy.wiring, on_arrival)
        kinds = _read_workers(wiring, workers)
        _warn_of_many_workers(wiring, kinds)
        with ExitStack() as stack, ExitStack() as first:
            pools = {}
            for name, node in wiring.delayed.items():
                work: Work
                if node.policy:
                    work = partial(drawing, frozen(policy.acting_models[node.policy]))
                else:
                    work = partial(calling, FunctionCall(wiring, node))
                with located(label=f"coagent {name!r}"):
                    pools[name] = pool = Pool(wiring, node, _maker(name, *kinds[name], work), ticks, timeout)
                    stack.callback(pool.join)
                    first.callback(pool.stop)  # all are stopped before any is waited for
                    pool.start()
            for pool in pools.values():
                pool.await_ready()
            log = None if record is None else stack.enter_context(closing(TickLog(_unused(record), wiring, hz)))
            self.recording = None if log is None else log.path
            delays = {name: c.latency.typical for name, c in policy.network.coagents.items() if c.simulated}
            options = ClockOptions(policy.connectors.filters.inputs, on_arrival, delays, on_failure, log, for_training)
            self.stepper = ClockStepper(wiring, ticks, pools, options)
            for name in wiring.fixed.keys() - pools.keys():
                _ = self.stepper.functions[name].function  # or the first tick would make it
            connectors = replace(policy.connectors, running=copy.copy(policy.connectors.running))  # for its own episode
            self._policy = type(policy)(
                wiring, policy.acting_models, policy.trained_on, connectors, stepper=self.stepper
            )
            stack.push(first.pop_all())
            self._close = weakref.finalize(self, stack.pop_all().close)

    def wait(self) -> None:
        """Returns at the next tick. The `act` that follows does not wait, so it can take a reading made after this."""
        self._require_open()
        self.stepper.ticks.wait()

    def reset(self, seed: int | None = None) -> None:
        """Begins an episode, whose first tick is the next call of `act`. What is under way is dropped."""
        self._require_open()
        self._policy.reset(seed)

    def act(
        self,
        observation: Any,
        info: Mapping[str, Any] | None = None,
        *,
        greedy: bool = False,
        reward: float | None = None,
    ) -> Any:
        """Does `CoagentPolicy.act` on the next tick, or at once after `wait`. It never waits for a worker."""
        self._require_open()
        self.stepper.greedy = greedy
        return self._policy.act(observation, info, greedy=greedy, reward=reward)

    def report(self) -> dict[str, Any]:
        """Returns `ticks`, `missed_ticks`, and by coagent `late`, `failures` and `latency`, over all episodes."""
        return self.stepper.report()

    def close(self) -> None:
        """Ends the workers and the recording."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_open(self) -> None:
        if not self._close.alive:
            raise CoagentError("its workers have been closed. Call policy.realtime() again.")


def _read_workers(wiring: Wiring, given: Any) -> dict[str, tuple[str, dict[str, Any]]]:
    """Returns the kind of each worker, with the options of a Ray actor."""
    found: dict[str, tuple[str, dict[str, Any]]] = dict.fromkeys(wiring.delayed, (WORKERS[0], {}))
    for name, kind in values.mapping(given, "workers").items():
        if name not in wiring.nodes:
            raise CoagentError(f"workers names no coagent: {brief(name)}. {suggest(name, wiring.nodes)}")
        if name not in found:
            raise CoagentError(
                f"workers names coagent {name!r}, which has no latency or a simulated one, and so runs in the caller. "
                "Give it a latency, as in CoagentPolicy.load(path, network=network)."
            )
        key = f"the worker of coagent {name!r}"
        if isinstance(kind, Mapping) and kind:
            found[name] = "ray", values.mapping(values.mapping(kind, key, ("ray",))["ray"], "ray")
        else:
            found[name] = values.choice(kind, key, WORKERS), {}
    return found


def _warn_of_many_workers(wiring: Wiring, kinds: Mapping[str, tuple[str, Any]]) -> None:
    for kind, many in (("process", _MANY_PROCESSES), ("ray", _MANY_PROCESSES), ("thread", _MANY_THREADS)):
        counts = {name: worker_count(wiring, wiring.nodes[name]) for name, own in kinds.items() if own[0] == kind}
        if (total := sum(counts.values())) > many:
            most = max(counts, key=counts.__getitem__)
            warn(
                f"the clock is about to start {total:,} workers of the kind {kind!r}: one for each execution that may "
                f"be under way, and {counts[most]:,} for coagent {most!r}. Lower its concurrency or, if the hardware "
                "has that delay by itself, set simulated: true."
            )


def _unused(record: Any) -> Path:
    if not isinstance(record, str | os.PathLike):
        raise CoagentError(f"record must name a file, such as 'run.mcap', but is {brief(record)}.")
    return unused_name(Path(record))


def _maker(name: str, kind: str, options: Mapping[str, Any], work: Work) -> Callable[[], Worker]:
    if kind == "thread":
        return partial(ThreadWorker, work, name)
    if kind == "process":
        return partial(ProcessWorker, program_of(work))
    return partial(importlib.import_module(_RAY_WORKER).RayWorker, pickled(work), options)
