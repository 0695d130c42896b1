"""Watches the calls into an env: marks the errors that they raise, and names a call that has stalled."""

import os
import signal
import threading
import time
import traceback
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from coagent_rllib.errors import CoagentError, EnvError, blame, warn

PATIENCE = 60.0  # seconds
_Result = TypeVar("_Result")
_monitors: "weakref.WeakSet[CallMonitor]" = weakref.WeakSet()
_lock = threading.Lock()
_thread: threading.Thread | None = None
_muted = False


class CallMonitor:
    """Watches one env. `name` is as in "env 'CartPole-v1'", and `advice` gives the likely fix for a stall."""

    def __init__(self, name: str, advice: Callable[[], str] = str) -> None:
        global _thread
        self.name, self.advice = name, advice
        self.running: list[Any] | None = None  # the present call's name, and then when the thread first saw it
        if _muted:
            return
        with _lock:
            _monitors.add(self)
            if _thread is None or not _thread.is_alive():
                _thread = threading.Thread(target=_patrol, name="coagent-stalls", daemon=True)
                _thread.start()

    def __reduce__(self) -> tuple[Any, ...]:
        return CallMonitor, (self.name, self.advice)

    def call(self, what: str, function: Callable[..., _Result], /, *arguments: Any, **more: Any) -> _Result:
        """Calls into the env. Its errors keep their type, and its `sys.exit` becomes an EnvError."""
        self.running = [what]
        try:
            return function(*arguments, **more)
        except (Exception, SystemExit) as error:
            self.mark(error, what)
            raise
        finally:
            self.running = None

    def mark(self, error: BaseException, what: str) -> None:
        """Marks an error as the env's, before the caller raises it again."""
        if isinstance(error, CoagentError) or _raised_by_a_signal(error):
            return
        if isinstance(error, SystemExit):
            raise EnvError(f"{self.name} called sys.exit({error.code!r}) in {what}.") from error
        blame(error, f"{self.name} failed in {what}")


def mute() -> None:
    """Names no stalls in this process, since its parent does."""
    global _muted
    _muted = True


def _new_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)  # the thread may have held it


def _raised_by_a_signal(error: BaseException) -> bool:
    """Says whether a signal's handler raised it, which runs on top of whatever the env was doing."""
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in (signal.SIGINT, signal.SIGTERM)}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def _patrol() -> None:
    while True:
        time.sleep(min(1.0, PATIENCE / 4))
        _name_stalls(time.monotonic())


def _name_stalls(now: float) -> None:
    with _lock:
        monitors = list(_monitors)
    for monitor in monitors:
        if (running := monitor.running) is None:
            continue
        if len(running) == 1:  # the clock is read here, so that a step does not pay for it
            running.append(now)
        elif now - running[1] >= PATIENCE:
            running[1] = float("inf")
            warn(f"{monitor.name} has not returned from {running[0]} for {PATIENCE:g} s. {monitor.advice()}".strip())
