"""What a child does before it runs its program."""

import ctypes
import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from threadpoolctl import threadpool_limits

Serve = Callable[[Connection, Callable[[], Any]], None]
_UNBUFFERED = 2  # C's _IONBF


def run_fresh() -> None:
    """Runs in a new interpreter, whose arguments are the numbers of its pipe and of the program's file."""
    pipe, file = map(int, sys.argv[1:3])
    os.set_inheritable(pipe, False)
    content = bytearray()
    while part := os.pread(file, 2**24, len(content)):  # all children of a program share the file's position
        content += part
    os.close(file)
    sys.argv, serve, load = pickle.loads(content)
    _run(Connection(pipe), serve, load)


def run_inheriting(pipe: Connection, serve: Serve, load: Callable[[], Any]) -> None:
    """Runs in a child of `multiprocessing`, and first undoes what it has inherited."""
    if hasattr(os, "setsid"):
        os.setsid()
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    multiprocessing.current_process().daemon = False  # else it could start no processes
    _print_at_once()
    # OpenMP's threads do not survive a fork, and the first parallel loop would wait for them for ever.
    threadpool_limits(1, user_api="openmp")
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
    _run(pipe, serve, load)


def _run(pipe: Connection, serve: Serve, load: Callable[[], Any]) -> None:
    signal.signal(signal.SIGINT, lambda number, frame: None)  # SIG_IGN would pass to the programs that it starts
    with suppress(EOFError, ConnectionError):  # the parent has closed the pipe, or is gone
        serve(pipe, load)


def _print_at_once() -> None:
    """Does what `python -u` does, since a child that is killed cannot flush."""
    with suppress(AttributeError, ValueError):  # the stream is a stand-in
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        libc.setvbuf(ctypes.c_void_p.in_dll(libc, "stdout"), None, _UNBUFFERED, 0)


def flush_c_streams() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).fflush(None)
