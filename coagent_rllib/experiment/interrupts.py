"""Turns Ctrl-C and SIGTERM into a request, so that a run can save before it ends."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

INTERRUPTS = ("SIGINT", "SIGTERM")


@contextmanager
def deferred_interrupts() -> Iterator[list[str]]:
    """Yields the list of signals received. A second Ctrl-C is not deferred."""
    received: list[str] = []

    def note(number: int, frame: Any) -> None:
        if received and number == signal.SIGINT:
            raise KeyboardInterrupt
        received.append(signal.Signals(number).name)

    numbers = [signal.Signals[name] for name in INTERRUPTS if threading.current_thread() is threading.main_thread()]
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
