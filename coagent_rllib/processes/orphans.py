"""Kills the children that a process leaves behind, whatever ends it. It also runs as a script, which does the killing.

A thread in the child would not do: a simulator or a solver that hangs in C may hold the interpreter's lock. One script
serves all children, for as long as there are any. Its standard input lists them, and ends with the parent.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

_GRACE = 2.0  # seconds in which a child whose parent has gone may close its env
_lock = threading.RLock()
_adopted: set[int] = set()
_script: "subprocess.Popen[bytes] | None" = None


def adopt(child: int) -> None:
    global _script
    if os.name != "posix":
        return
    with _lock:
        if _script is None:
            _script = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        _adopted.add(child)
        _tell(child)


def release(child: int) -> None:
    """Forgets a child that has ended, before its id can be another process's."""
    global _script
    with _lock:
        if _script is None or child not in _adopted:
            return
        _adopted.remove(child)
        _tell(-child)
        if not _adopted:
            with _script:
                _script.kill()
            _script = None


def _tell(number: int) -> None:
    assert _script is not None
    assert _script.stdin is not None
    with suppress(BrokenPipeError):
        _script.stdin.write(b"%d\n" % number)


def _forget_in_fork() -> None:
    """Closes a fork's end of the script's input, which must end with the parent alone."""
    global _lock, _script
    if _script is not None and _script.stdin is not None:
        _script.stdin.close()
        _script.returncode = 0  # it is not this process's to wait for
    _lock = threading.RLock()
    _script = None
    _adopted.clear()


def _kill_the_orphans() -> None:
    children: set[int] = set()
    for number in map(int, sys.stdin):
        if number > 0:
            children.add(number)
        else:
            children.discard(-number)
    time.sleep(_GRACE if children else 0)
    for child in children:
        with suppress(OSError):
            os.killpg(child, signal.SIGKILL)


if __name__ == "__main__":
    for ignored in (signal.SIGINT, signal.SIGTERM):  # a scheduler may signal every process of a job
        signal.signal(ignored, signal.SIG_IGN)
    _kill_the_orphans()
elif hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_fork)
