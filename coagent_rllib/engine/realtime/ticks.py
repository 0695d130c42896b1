"""Paces a loop, and counts the ticks that it misses."""

import time
from typing import Any


class Ticks:
    """`clock` has `monotonic()` and `sleep(seconds)`, as the module `time` does."""

    def __init__(self, hz: float, clock: Any = time) -> None:
        self.period = 1 / hz
        self.clock = clock
        self.count = self.missed = 0
        self._next: float | None = None

    def restart(self) -> None:
        """Lets the next tick fall whenever it is asked for."""
        self._next = None

    def begin(self) -> None:
        """Waits for the next tick."""
        self._asked = now = self.clock.monotonic()
        self._due = now if self._next is None else self._next
        if now < self._due:
            self.clock.sleep(self._due - now)

    def end(self) -> None:
        """Notes that the action is ready."""
        now = self.clock.monotonic()
        self._next = self._due + self.period
        self.count += 1
        if now > self._next:
            self.missed += 1
            # A burst of ticks to catch up would cut the workers' time short.
            self._next = max(now, self._asked + self.period)
