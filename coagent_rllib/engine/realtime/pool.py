"""The workers of one coagent: it hands them executions, replaces those that fail, and keeps the counts."""

import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from coagent_rllib.engine.realtime.ticks import Ticks
from coagent_rllib.engine.realtime.worker import Absent, Kind, Worker
from coagent_rllib.errors import CoagentError, warn
from coagent_rllib.network.layout.wiring import Node, Wiring
from coagent_rllib.parsing import limits

_LEAST_TIMEOUT, _LATENCIES = 1.0, 20  # by default a worker hangs after that many seconds, and that many latencies
_SLOW_START, _GRACE = 60.0, 2.0  # seconds
_DIGITS = 4


@dataclass(eq=False)
class Execution:
    request: tuple[Any, ...]
    place: tuple[np.ndarray, ...]  # its slots in `UnderWay`
    due: np.ndarray  # the atomic step for each
    began: int
    wanted: bool = True  # until its episode ends
    output: np.ndarray | None = None  # which stays None if it failed


@dataclass(eq=False)
class _Seat:
    worker: Worker
    ready: bool = False
    execution: Execution | None = None
    since: float = 0.0


class Pool:
    """Has a worker for each execution that may be under way, but one alone for a recurrent model, whose executions
    each need the state that the one before leaves."""

    def __init__(
        self, wiring: Wiring, node: Node, make: Callable[[], Worker], ticks: Ticks, timeout: float | None
    ) -> None:
        self._node = node
        self._make = make
        self._clock = ticks.clock
        self._longest = node.coagent.latency.high / wiring.network.substeps * ticks.period  # seconds
        self._timeout = timeout or max(_LEAST_TIMEOUT, _LATENCIES * self._longest)
        self._backoff = 1 if timeout else 2
        self._state = wiring.blueprints[node.policy].initial_state(1) if node in wiring.recurrent else None
        self.seats, self._waiting, self._stopped = list[_Seat](), deque[Execution](), list[Worker]()
        self._warned, self._measured = set[str](), Counter[int]()
        self._late = self._judged = self.failures = 0

    def start(self) -> None:
        for _ in range(self._node.coagent.concurrency if self._state is None else 1):
            self.seats.append(_Seat(self._make()))

    def await_ready(self) -> None:
        for seat in self.seats:
            while not seat.worker.wait(_SLOW_START):
                warn(
                    f"the worker of coagent {self._node.name!r} is not ready after a minute. "
                    "A Ray actor may lack resources."
                )
            if (news := seat.worker.receive()).kind is not Kind.READY:
                raise CoagentError(f"the worker of coagent {self._node.name!r} {news.content}")
            seat.ready = True

    def submit(self, execution: Execution) -> None:
        self._waiting.append(execution)
        self._dispatch()

    def collect(self, step: int) -> list[Execution]:
        """Returns the executions of this episode that have ended before that atomic step. It does not wait."""
        ended = []
        for seat in self.seats:
            execution = seat.execution
            if seat.worker.wait(0):
                self._take_reply(seat)
            elif execution is not None and self._clock.monotonic() - seat.since > self._timeout:
                self._replace(seat, "hang", f"gave no answer in {self._timeout:.3g} s (realtime's timeout)")
                self._timeout *= self._backoff  # in case it is only slower than its latency says
            else:
                continue
            if execution is not None and execution.wanted:
                ended.append(execution)
                self._judged += 1
                self._late += bool(step > execution.due.min())
                self._measured[min(step - execution.began, limits.LATENCY)] += execution.output is not None
        if self._waiting:
            self._dispatch()
        return ended

    def _take_reply(self, seat: _Seat) -> None:
        (kind, content), execution = seat.worker.receive(), seat.execution
        if kind is Kind.DEAD:
            return self._replace(seat, "death", content)
        seat.ready, seat.execution = True, None
        if kind is Kind.ERROR:
            self._fail("error", f"failed: {content.removeprefix(f'coagent {self._node.name!r}: ').rstrip('.')}")
        elif execution is not None and execution.wanted:
            execution.output, state = content
            if self._state is not None:
                self._state[execution.place[:2]] = state[execution.place[:2]]

    def _dispatch(self) -> None:
        for seat in self.seats:
            if self._waiting and seat.ready and seat.execution is None:
                seat.execution, seat.since = self._waiting.popleft(), self._clock.monotonic()
                seat.worker.send(seat.execution.request + (() if self._state is None else (self._state.copy(),)))

    def _replace(self, seat: _Seat, kind: str, problem: str) -> None:
        seat.worker.stop()
        self._stopped = [worker for worker in self._stopped if not worker.join(0)] + [seat.worker]
        seat.ready, seat.execution = False, None
        try:
            seat.worker = self._make()
        except Exception as error:  # the fast loop must go on, even without a cluster or the memory for a process
            seat.worker = Absent(f"could not start: {error}")
        self._fail(kind, f"{problem.rstrip('.')}, and is started again")

    def _fail(self, kind: str, problem: str) -> None:
        self.failures += 1
        if kind not in self._warned:
            self._warned.add(kind)
            warn(
                f"the worker of coagent {self._node.name!r} {problem}. The others go on with its last output, and "
                "report() counts any further failures."
            )

    def end_episode(self, step: int) -> None:
        """Drops what is under way. Workers that keep to their latency finish, so the next episode finds them free."""
        overdue = self._overdue(step)
        self._late, self._judged = self._late + overdue, self._judged + overdue
        self._waiting.clear()
        deadline = time.monotonic() + self._longest
        for seat in self.seats:
            if seat.execution is not None and seat.execution.wanted:
                seat.execution.wanted = False
                seat.worker.wait(deadline - time.monotonic())
        self.collect(0)
        if self._state is not None:
            self._state[:] = 0

    def _overdue(self, step: int) -> int:
        running = [*self._waiting, *(seat.execution for seat in self.seats if seat.execution is not None)]
        return sum(execution.wanted and bool(step > execution.due.min()) for execution in running)

    def late(self, step: int) -> float:
        """Returns the share of late executions, among those that have ended or are overdue."""
        overdue = self._overdue(step)
        return (self._late + overdue) / max(1, self._judged + overdue)

    def latency(self) -> dict[str, list[float]] | None:
        """Returns the steps that the answers took, as a file gives a latency, or None before the first."""
        if not (measured := +self._measured):
            return None
        shares = np.round(np.bincount(list(measured), list(measured.values())) / measured.total(), _DIGITS)
        shares[shares.argmax()] += 1 - shares.sum()
        return {"probabilities": np.round(shares, _DIGITS).tolist()}

    def stop(self) -> None:
        for seat in self.seats:
            seat.worker.stop()

    def join(self) -> None:
        deadline = time.monotonic() + _GRACE
        workers = [*self._stopped, *(seat.worker for seat in self.seats)]
        if [worker for worker in workers if not worker.join(deadline - time.monotonic())]:
            warn(
                f"a worker of coagent {self._node.name!r} has not ended. A thread ends only once its call returns to "
                "Python, so give the coagent the worker 'process'."
            )
