"""The workers of one coagent, as the loop sees them: it hands them executions, and keeps the counts."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, Queue
from typing import Any

import numpy as np

from coagent_rllib.engine.realtime.execution import Execution
from coagent_rllib.engine.realtime.seat import Outcome, Seat
from coagent_rllib.engine.realtime.ticks import ROUNDING, Ticks
from coagent_rllib.engine.realtime.worker import Kind, Worker
from coagent_rllib.errors import CoagentError, FunctionError, warn
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing import limits

_LEAST_TIMEOUT, _LATENCIES = 1.0, 20  # by default a call hangs after that many seconds, and that many latencies
_ANSWERS, _REMEMBERED = 3, 100  # and that many times the longest of so many answers
_LONGEST_GUESS = 600.0  # seconds, for a worker that has never answered
_SLOW_START, _GRACE = 60.0, 2.0  # seconds
_DIGITS = 4


def worker_count(wiring: Wiring, node: Node) -> int:
    """Counts a coagent's workers. A recurrent model has one, since each execution needs the state of the one before."""
    return 1 if node in wiring.recurrent else node.coagent.concurrency


class Timeout:
    """Says how long a call may take. Without a `given` time, it follows what the answers took."""

    def __init__(self, given: float | None, latency: float) -> None:
        self._given = given
        self._least = self._guess = max(_LEAST_TIMEOUT, _LATENCIES * latency)
        self._answers = {False: deque([0.0], _REMEMBERED), True: deque([0.0], _REMEMBERED)}  # by whether it was a first
        self._longest = {False: 0.0, True: 0.0}
        self._answered = False

    def seconds(self, first: bool = False) -> float:
        if self._given is not None:
            return self._given
        if not self._answered:
            return self._guess
        return max(self._least, _ANSWERS * self._longest[False], _ANSWERS * self._longest[first])

    def note(self, outcome: Outcome) -> None:
        if outcome.failure == "hang":  # it may only be slower than its latency says
            self._guess = min(2 * self._guess, max(self._least, _LONGEST_GUESS))
        elif outcome.failure is None:
            self._answered = True
            self._answers[outcome.first].append(outcome.seconds)
            self._longest[outcome.first] = max(self._answers[outcome.first])


class Pool:
    """Only `await_ready`, `end_episode` and `join` wait. `failed` holds the errors that nobody has taken yet."""

    def __init__(
        self, wiring: Wiring, node: Node, make: Callable[[], Worker], ticks: Ticks, timeout: float | None
    ) -> None:
        self._name = node.name
        self._make = make
        self._count = worker_count(wiring, node)
        self._ticks = ticks
        self._substeps = wiring.network.substeps
        latency = node.coagent.latency
        self._longest = (1 if latency.signal else latency.high) / self._substeps * ticks.period  # seconds
        self._timeout = Timeout(timeout, self._longest)
        self._state = wiring.blueprints[node.policy].initial_state(1) if node in wiring.recurrent else None
        self.model: bytes | None = None  # for the executions from now on, if training has replaced the first
        self.seats: list[Seat] = []
        self._waiting = Queue[Execution]()  # a SimpleQueue can miss its timeout, and strand a seat
        self._outcomes = deque[Outcome]()
        self.open: list[Execution] = []  # of this episode, until their outcome is collected
        self.failed = deque[FunctionError]()
        self.failures = self._late = self._judged = 0
        self._warned = set[str]()
        self._measured = {False: Counter[int](), True: Counter[int]()}  # by whether it was a worker's first answer

    def start(self) -> None:
        for _ in range(self._count):
            now = self._ticks.clock.monotonic
            self.seats.append(Seat(self._make, self._waiting, self._outcomes, now, self._timeout.seconds))

    def await_ready(self) -> None:
        for seat in self.seats:
            while not seat.worker.wait(_SLOW_START):
                warn(
                    f"the worker of coagent {self._name!r} is not ready after a minute. A Ray actor may lack resources."
                )
            if (reply := seat.worker.receive()).kind is not Kind.READY:
                raise CoagentError(f"the worker of coagent {self._name!r} {reply.content}")
            seat.open()

    @property
    def alive(self) -> bool:
        """Whether any worker could take an execution, now or after its present one."""
        return any(seat.ready for seat in self.seats)

    def submit(self, request: dict[str, Any], place: tuple[np.ndarray, ...], due: np.ndarray, step: int) -> Execution:
        execution = Execution(request, place, due, step, self._ticks.clock.monotonic(), self._state, self.model)
        self.open.append(execution)
        self._waiting.put(execution)
        return execution

    def collect(self, step: int) -> list[Execution]:
        """Returns the executions of this episode that have ended before that atomic step."""
        for seat in self.seats:
            if (call := seat.call) is not None:
                timeout = self._timeout.seconds(call.first)
                if self._ticks.clock.monotonic() - call.since > timeout:
                    seat.abandon(call, f"gave no answer in {timeout:.3g} s (realtime's timeout)")
        ended = []
        while self._outcomes:
            outcome = self._outcomes.popleft()
            self._note(outcome, step)
            if (execution := outcome.execution) is not None and execution.wanted:
                self.open.remove(execution)
                ended.append(execution)
                self._judged += 1
                self._late += bool(step > execution.due.min())
        return ended

    def _note(self, outcome: Outcome, step: int) -> None:
        self._timeout.note(outcome)
        if outcome.failure is None:
            execution = outcome.execution
            assert execution is not None
            ticks = max(1, math.ceil(outcome.seconds / self._ticks.period - ROUNDING))
            steps = ticks * self._substeps - execution.began % self._substeps
            came = step if execution.wanted else execution.began + steps
            execution.latency = np.maximum(execution.due, came) - execution.began
            self._measured[outcome.first][min(steps, limits.LATENCY)] += 1
            return
        problem = outcome.problem.removeprefix(f"coagent {self._name!r}: ").rstrip(".")
        problem = f"failed: {problem}" if outcome.failure == "error" else f"{problem}, and is started again"
        message = f"the worker of coagent {self._name!r} {problem}."
        self.failures += 1
        self.failed.append(FunctionError(message))
        if outcome.failure not in self._warned:
            self._warned.add(outcome.failure)
            warn(f"{message} The others go on with its last output, and report() counts any further failures.")

    def end_episode(self, step: int) -> None:
        """Drops what is under way. Workers that keep to their latency finish, so the next episode finds them free."""
        overdue = self._overdue(step)
        self._late += overdue
        self._judged += overdue
        dropped, self.open = self.open, []
        for execution in dropped:
            execution.wanted = False
        with suppress(Empty):
            while True:
                self._waiting.get_nowait().ended.set()
        deadline = time.perf_counter() + self._longest
        for seat in self.seats:
            if (call := seat.call) is not None and call.execution in dropped:
                call.execution.ended.wait(max(0, deadline - time.perf_counter()))
        self.collect(0)
        if self._state is not None:
            self._state = np.zeros_like(self._state)

    def _overdue(self, step: int) -> int:
        return sum(bool(step > execution.due.min()) for execution in self.open)

    def late(self, step: int) -> float:
        """Returns the share of late executions, among those that have ended or are overdue."""
        overdue = self._overdue(step)
        return (self._late + overdue) / max(1, self._judged + overdue)

    def latency(self) -> dict[str, list[float]] | None:
        """Returns the steps that the answers took, as a file gives a latency, or None before the first.

        A worker's first answer counts only while there are no others.
        """
        if not (measured := self._measured[False] or self._measured[True]):
            return None
        shares = np.round(np.bincount(list(measured), list(measured.values())) / measured.total(), _DIGITS)
        shares[shares.argmax()] += 1 - shares.sum()
        return {"probabilities": np.round(shares, _DIGITS).tolist()}

    def stop(self) -> None:
        for seat in self.seats:
            seat.stop()

    def join(self) -> None:
        deadline = time.perf_counter() + _GRACE
        if [seat for seat in self.seats if not seat.join(deadline)]:
            warn(
                f"a worker of coagent {self._name!r} has not ended. A thread ends only once its call returns to "
                "Python, so give the coagent the worker 'process'."
            )
