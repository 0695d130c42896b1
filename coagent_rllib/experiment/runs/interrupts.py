"""Handles Ctrl-C and SIGTERM, so that a run saves before it ends, and ends even if its env hangs."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from coagent_rllib.experiment.runs import kill_timer

INTERRUPTS = ("SIGINT", "SIGTERM")
ENDINGS = (*INTERRUPTS, "SIGHUP", "SIGQUIT")  # on a device, even a lost terminal must close the env
_UPDATE_SECONDS = 14.0  # that SIGTERM waits for an update, which leaves time to save before the kill timer fires
_TOLD = {
    "SIGINT": b"\nStopping after this iteration. Press Ctrl-C again to stop at once.\n",
    **{name: b"\n%s: stopping within seconds.\n" % name.encode() for name in ENDINGS[1:]},
}


class Interrupts:
    """Notes signals while it is `installed`. Outside `deferred`, each raises KeyboardInterrupt."""

    def __init__(self, names: Sequence[str] = INTERRUPTS) -> None:
        self._numbers = [signal.Signals[name] for name in names if hasattr(signal, name)]
        self.first: str | None = None  # the name of the first signal
        self.at_once: Callable[[], None] = lambda: None  # what any signal does first, such as to stop a device
        self._since = 0.0
        self._updating: Callable[[], bool] | None = None
        self._shielded = False

    @contextmanager
    def installed(self) -> Iterator["Interrupts"]:
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                _to_undo.append(stack)
                stack.callback(_to_undo.remove, stack)
                for number in self._numbers:
                    if number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN:  # as under nohup
                        continue
                    stack.callback(signal.signal, number, signal.signal(number, self._handle) or signal.SIG_DFL)
                if os.name == "posix":
                    _start_kill_timer(stack)
            try:
                yield self
            except SystemExit as end:
                if end.code != signal.SIGTERM:
                    raise
                self.first = "SIGTERM"  # Ray has a handler of its own while it starts
                raise KeyboardInterrupt from None
            finally:
                self._shielded = True

    @contextmanager
    def deferred(self, updating: Callable[[], bool] = lambda: False) -> Iterator[None]:
        """Only notes the first signal. A later one raises, though SIGTERM waits for a while if `updating` holds."""
        self._updating = updating
        try:
            yield
        finally:
            self._updating = None

    @contextmanager
    def shielded(self) -> Iterator[None]:
        """Only notes signals."""
        self._shielded = True
        try:
            yield
        finally:
            self._shielded = False

    def _handle(self, number: int, frame: Any) -> None:
        self.at_once()
        is_first = self.first is None
        if self.first is None:
            self.first = signal.Signals(number).name
            self._since = time.monotonic()
        if self._shielded:
            return
        if self._updating is None:
            other = signal.getsignal(signal.SIGINT)
            if is_first and callable(other) and other != self._handle:  # Ray Tune's, which saves the search
                other(signal.SIGINT, frame)
                return
        elif is_first:
            with suppress(OSError):
                os.write(2, _TOLD[self.first])  # the signal may have come in the middle of a print
            return
        elif number == signal.SIGTERM and time.monotonic() - self._since < _UPDATE_SECONDS and self._updating():
            return
        raise KeyboardInterrupt


def _start_kill_timer(stack: ExitStack) -> None:
    read, write = os.pipe()
    limits = (os.getpid(), kill_timer.REMIND_SECONDS, kill_timer.KILL_SECONDS)
    command = [sys.executable, "-I", "-S", kill_timer.__file__, *map(str, limits)]
    process = subprocess.Popen(command, stdin=read, stdout=subprocess.DEVNULL, start_new_session=True)
    os.close(read)
    os.set_blocking(write, False)
    stack.callback(process.wait)  # in a forked child, these two find no such child and do nothing
    stack.callback(process.kill)
    stack.callback(os.close, write)
    stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(write, warn_on_full_buffer=False))


def _undo_in_child() -> None:
    """Gives a forked env worker the usual handlers. With ours, nothing could terminate it."""
    for stack in reversed(_to_undo.copy()):
        stack.close()


_to_undo: list[ExitStack] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_undo_in_child)
