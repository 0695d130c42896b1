"""Sees that a command which was told to end does so. It runs as a script, in a process of its own.

A thread would not do: a simulator that hangs in C may hold the interpreter's lock. Standard input gives the number of
each signal that the command gets, and ends with the command.
"""

import glob
import os
import select
import signal
import sys
import time
from contextlib import suppress

REMIND_SECONDS, KILL_SECONDS = 5.0, 25.0  # Kubernetes and Slurm allow 30 by default


def count_down(command: int, remind_seconds: float, kill_seconds: float) -> None:
    """From a SIGTERM or a second SIGINT on, sends the command SIGTERM now and then, and kills it in the end."""
    seen = b""
    while signal.SIGTERM not in seen and seen.count(signal.SIGINT) < 2:
        if not (more := os.read(0, 64)):
            return
        seen += more
    deadline = time.monotonic() + kill_seconds
    while not _ends_by(min(deadline, time.monotonic() + remind_seconds)) and os.getppid() == command:
        if time.monotonic() >= deadline:
            with suppress(OSError):
                os.write(2, b"The command does not answer, so it is killed. What had been saved is kept.\n")
            for process in _family(command):
                with suppress(ProcessLookupError):
                    os.kill(process, signal.SIGKILL)
            return
        os.kill(command, signal.SIGTERM)


def _ends_by(moment: float) -> bool:
    while select.select([0], [], [], max(0, moment - time.monotonic()))[0]:
        if not os.read(0, 64):
            return True
    return False


def _family(process: int) -> list[int]:
    """Lists a process and, on Linux, its descendants other than this one."""
    found = [process]
    for file in glob.glob(f"/proc/{process}/task/*/children"):
        with suppress(OSError), open(file) as children:
            found += [one for child in map(int, children.read().split()) for one in _family(child)]
    return [one for one in found if one != os.getpid()]


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM):  # a scheduler may signal every process of a job
        signal.signal(number, signal.SIG_IGN)
    count_down(int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3]))
