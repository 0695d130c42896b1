"""Keeps one worker alive and busy, from a thread of its own, so that no tick waits for a pipe or a restart."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, Queue
from typing import Any, NamedTuple

import numpy as np

from coagent_rllib.engine.realtime.execution import Execution
from coagent_rllib.engine.realtime.worker import Kind, Reply, Worker

_BUSY_LOOK, _IDLE_LOOK = 0.005, 0.02  # seconds between two looks at what cannot wake the thread
_PAUSE = 0.5  # seconds after a failed start, or a worker that can never start would take a whole core
_LEAST_PATIENCE, _STARTS = 2.0, 4  # a restart hangs after that many seconds, and that many times the first start


class Outcome(NamedTuple):
    """How an execution ended or, without one, how a worker failed."""

    execution: Execution | None
    seconds: float = 0.0  # that the worker took
    first: bool = False  # whether it was that worker's first, which may have had code to load or to compile
    failure: str | None = None  # its kind
    problem: str = ""


class Call(NamedTuple):
    execution: Execution
    since: float
    first: bool


class Seat:
    """Takes executions from `waiting`, and adds to `outcomes`. `now` reads the loop's clock.

    A restart gets at least `patience()` seconds of that clock.
    """

    def __init__(
        self,
        make: Callable[[], Worker],
        waiting: "Queue[Execution]",
        outcomes: deque[Outcome],
        now: Callable[[], float],
        patience: Callable[[], float],
    ) -> None:
        self._make, self._waiting, self._outcomes, self._now, self._patience = make, waiting, outcomes, now, patience
        self._made_at = time.perf_counter()
        self.worker = make()
        self.ready = False
        self.call: Call | None = None
        self._lock = threading.Lock()  # the loop and the thread may both want to end the call
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="coagent-seat", daemon=True)
        self._left: list[Worker] = []  # that were stopped, and have not ended yet

    def open(self) -> None:
        """Begins to serve. The caller has seen the first worker become ready."""
        self._start_seconds = time.perf_counter() - self._made_at
        self.ready = True
        self._thread.start()

    def abandon(self, call: Call, problem: str) -> None:
        """Gives up on a call that hangs, and so has the worker replaced."""
        self._end(call, Outcome(call.execution, failure="hang", problem=problem), ready=False)

    def _end(self, call: Call, outcome: Outcome, ready: bool, answer: Any = None) -> None:
        with self._lock:
            if self.call is not call:
                return
            execution = call.execution
            if answer is not None:
                execution.take(answer)
            self.ready = ready
            self._outcomes.append(outcome)
            self.call = None
            execution.ended.set()

    def _run(self) -> None:
        while not self._stopping.is_set():
            if self.ready:
                self._serve()
            self._retire()
            if not self._stopping.is_set() and (problem := self._restart()):
                self._outcomes.append(Outcome(None, failure="start", problem=problem))
                self._retire()
                self._stopping.wait(_PAUSE)
        self._retire()

    def _retire(self) -> None:
        if self.worker not in self._left:
            self.worker.stop()
            self._left = [worker for worker in self._left if not worker.join(0)] + [self.worker]

    def _serve(self) -> None:
        """Returns when the worker has failed."""
        first = True
        weights = None
        free_since = -np.inf
        while self.ready and not self._stopping.is_set():
            if self.worker.wait(0):  # it says nothing unasked but that it has died
                self.ready = False
                self._outcomes.append(Outcome(None, failure="death", problem=self.worker.receive().content))
                return
            with suppress(Empty):
                execution = self._waiting.get(timeout=_IDLE_LOOK)
                if not execution.wanted:
                    execution.ended.set()
                    continue
                call = Call(execution, max(execution.submitted, free_since), first)
                free_since = self._ask(call, execution.asked(weights))
                first = False
                weights = execution.model

    def _ask(self, call: Call, request: dict[str, Any]) -> float:
        """Returns the time at which the call ended."""
        execution = call.execution
        self.call = call
        try:
            self.worker.send((request,))
            while not self.worker.wait(_BUSY_LOOK):
                if self.call is not call or self._stopping.is_set():
                    return self._now()
            kind, content = self.worker.receive()
        except Exception as error:  # an input that cannot be pickled, or a cluster that has gone
            kind, content = Reply(Kind.DEAD, f"could not be asked ({type(error).__name__}: {error})")
        now = self._now()
        if kind is Kind.ANSWER:
            self._end(call, Outcome(execution, now - call.since, call.first), ready=True, answer=content)
        else:
            failure = "error" if kind is Kind.ERROR else "death"
            self._end(call, Outcome(execution, failure=failure, problem=content), ready=kind is Kind.ERROR)
        return now

    def _restart(self) -> str | None:
        """Returns what went wrong, if the new worker is not ready."""
        began = self._now()
        deadline = time.perf_counter() + max(_LEAST_PATIENCE, _STARTS * self._start_seconds)
        try:
            self.worker = self._make()
        except Exception as error:  # the loop must go on, even without a cluster or the memory for a process
            return f"could not start: {error}"
        while not self.worker.wait(_BUSY_LOOK):
            if self._stopping.is_set():
                return None
            if time.perf_counter() > deadline and (waited := self._now() - began) > self._patience():
                return f"was not ready {waited:.3g} s after its restart"
        reply = self.worker.receive()
        self.ready = reply.kind is Kind.READY
        return None if self.ready else reply.content

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.ident is None:
            self._retire()

    def join(self, deadline: float) -> bool:
        """Waits until then at most, and returns whether its workers have ended."""
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join(max(0, deadline - time.perf_counter()))
        ended = [worker.join(deadline - time.perf_counter()) for worker in self._left]
        return all(ended) and not self._thread.is_alive()
