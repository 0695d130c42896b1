"""Paces a loop, and counts the ticks that it misses."""

import math
import time
from typing import Any

ROUNDING = 1e-6  # of a period, by which a time may miss a tick and still count as on it


class _Wall:
    """Real time. Before Python 3.13, `time.monotonic` moves in steps of 16 ms on Windows."""

    monotonic = staticmethod(time.perf_counter)
    sleep = staticmethod(time.sleep)


class Ticks:
    """`clock` has `monotonic()` and `sleep(seconds)`, as the module `time` does."""

    def __init__(self, hz: float, clock: Any = None) -> None:
        self.period = 1 / hz
        self.clock = _Wall if clock is None else clock
        self.count = self.missed = 0
        self.due = self.began = self.ended = 0.0  # the times of the last tick
        self.restart()

    def restart(self) -> None:
        """Begins an episode, whose first tick falls whenever it is asked for."""
        self._next: float | None = None
        self._begun = False
        self._first = 0.0
        self._ticks = 0  # that have ended in this episode
        self.lost = 0  # whole periods of this episode that passed without a tick

    def wait(self) -> None:
        """Waits for the next tick, which begins. One that has begun and not ended is let go."""
        if self._begun:
            self._next = self.due + self.period
        self._asked = now = self.clock.monotonic()
        if self._next is None:
            self._first = self._next = now
        self.due = self._next
        self._begun = True
        if now < self.due:
            self.clock.sleep(self.due - now)

    def begin(self) -> None:
        """Waits for the next tick, unless `wait` has."""
        if not self._begun:
            self.wait()
        self.began = self.clock.monotonic()
        time = self.due if self.began < self.due + self.period else self.began
        self.lost = max(self.lost, math.floor((time - self._first) / self.period + ROUNDING) - self._ticks)

    def end(self) -> bool:
        """Notes that the action is ready. Returns whether that was too late."""
        self.ended = now = self.clock.monotonic()
        self._next = self.due + self.period
        self._begun = False
        self._ticks += 1
        self.count += 1
        if missed := now > self._next:
            self.missed += 1
            # A burst of ticks to catch up would cut the workers' time short.
            self._next = max(now, self._asked + self.period)
        return missed
