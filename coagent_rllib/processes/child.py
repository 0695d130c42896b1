"""A child process and the pipe to it, as the parent sees them. No wait on it outlasts the process."""

import gc
import multiprocessing
import os
import pickle
import select
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import IO, Any

import cloudpickle

from coagent_rllib.processes import orphans, startup

_BOOT = f"import sys; sys.path[:] = sys.argv[3:]; from {startup.__name__} import run_fresh; run_fresh()"
_LOOK_SECONDS = 0.25  # between two looks at whether a silent child is still alive
_children: "weakref.WeakSet[ChildProcess]" = weakref.WeakSet()


class ChildDiedError(Exception):
    """The child gives no more messages. `ChildProcess.fate` says why."""


class Program:
    """What a child runs: `serve(pipe, load)`, where `load()` gives `argument`, or raises why it cannot.

    `serve` is a function of a module. One program may start many children.
    """

    def __init__(self, serve: startup.Serve, argument: Any) -> None:
        self.serve, self._argument = serve, argument

    def __call__(self) -> Any:
        return self._argument

    def __reduce__(self) -> tuple[Any, ...]:
        """Travels as its `load`, so that the argument is unpickled where `serve` can report an error."""
        return partial, (pickle.loads, cloudpickle.dumps(self._argument))

    @cached_property
    def file(self) -> IO[bytes]:
        """The program in a file without a name. Down a pipe, it would block until the child has started."""
        content = pickle.dumps((sys.argv, self.serve, self))
        file = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as children may start)
        weakref.finalize(self, file.close)
        file.write(content)
        file.flush()
        return file


class ChildProcess:
    """Starts a program in a session of its own, so that Ctrl-C is the parent's to handle.

    A `fresh` child is a new interpreter that imports only what the program needs, on Linux or macOS. Any other is
    started by `multiprocessing`, with its start method. Either ends with its parent, as do the processes it starts.
    One that stops in the middle of a message for `stall` seconds counts as dead.
    """

    def __init__(self, program: Program, *, fresh: bool, stall: float | None = None) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        self._parent = os.getpid()
        self._broken = self._garbled = self._ended = False
        _children.add(self)
        with theirs:
            self._process: Any = _start_fresh(program, theirs) if fresh else _start_inheriting(program, theirs)
        self.pid: int = self._process.pid
        orphans.adopt(self.pid)
        if stall is not None:
            _limit_stalls(self._pipe, stall)
        self._readable = _poller(self._pipe)

    @property
    def closed(self) -> bool:
        """Whether the pipe is closed, or belongs to the process from which this one was forked."""
        return self._pipe.closed or self._parent != os.getpid()

    @property
    def exitcode(self) -> int | None:
        return self._process.poll() if isinstance(self._process, subprocess.Popen) else self._process.exitcode

    def is_alive(self) -> bool:
        return self.exitcode is None

    def send(self, message: Any) -> None:
        """Raises only if the message cannot be pickled. A death shows in `receive`."""
        content = pickle.dumps(message)
        try:
            self._pipe.send_bytes(content)
        except OSError:
            self._broken = True

    def wait(self, seconds: float) -> bool:
        """Waits at most that long, and returns whether `receive` would return or raise at once."""
        deadline = time.monotonic() + seconds
        # The pipe alone does not tell: the child's own children may keep it open after its death.
        while not (self._broken or self._readable(min(max(seconds, 0), _LOOK_SECONDS)) or not self.is_alive()):
            if (seconds := deadline - time.monotonic()) <= 0:
                return False
        return True

    def receive(self) -> Any:
        self.wait(float("inf"))
        try:
            if self._garbled or not self._readable(0):  # what it sent before a failed `send` still counts
                raise ChildDiedError
            content = self._pipe.recv_bytes()
        except (EOFError, OSError):
            self._broken = self._garbled = True
            raise ChildDiedError from None
        return pickle.loads(content)

    def fate(self, seconds: float) -> str:
        """Says how it ended, as in "exited with code 3". The pipe closes a moment earlier, so it waits that long."""
        if not self._ends_within(seconds):
            return "stopped answering"
        code = self.exitcode or 0
        return f"exited with code {code}" if code >= 0 else f"was killed by signal {-code} ({signal.strsignal(-code)})"

    def close(self) -> None:
        """Closes the pipe, which tells the child to end."""
        self._pipe.close()

    def terminate(self) -> None:
        """Sends it SIGTERM. A signal's handler may call this."""
        if not self._ended and self._parent == os.getpid():
            self._process.terminate()

    def kill(self) -> None:
        """Ends it at once, with the processes that it has started."""
        self._pipe.close()
        self.end()

    def end(self) -> None:
        """Does `kill`, but leaves the pipe open for a thread that may be reading it."""
        if self._ended or self._parent != os.getpid():
            return
        self._ended = True
        self._process.kill()
        with suppress(AttributeError, OSError):
            os.killpg(self.pid, signal.SIGKILL)

    def join(self, seconds: float) -> bool:
        """Waits at most that long, and returns whether it has ended."""
        if ended := self._ends_within(seconds):
            orphans.release(self.pid)
        return ended

    def _ends_within(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while self.is_alive() and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, 0.002))
        return not self.is_alive()


def _start_fresh(program: Program, pipe: Any) -> subprocess.Popen[bytes]:
    files = pipe.fileno(), program.file.fileno()
    command = [sys.executable, "-u", "-c", _BOOT, *map(str, (*files, *sys.path))]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=files, start_new_session=True)


def _start_inheriting(program: Program, pipe: Any) -> Any:
    startup.flush_c_streams()  # or a fork would print again what they hold
    process = multiprocessing.Process(target=_run_inheriting, args=(pipe, program.serve, program), daemon=True)
    collects = gc.isenabled()
    gc.disable()  # until a fork has set this process's garbage aside
    try:
        process.start()
    finally:
        if collects:
            gc.enable()
    return process


def _run_inheriting(pipe: Any, serve: startup.Serve, load: Callable[[], Any]) -> None:
    gc.freeze()  # the parent's garbage is not a fork's to finalise: a closed Ray client crashes there
    gc.enable()
    for child in list(_children):  # a fork has the parent's ends too, and would keep the pipes open
        child.close()
    startup.run_inheriting(pipe, serve, load)


def _limit_stalls(pipe: Any, seconds: float) -> None:
    limit = struct.pack("ll", int(seconds), int(seconds % 1 * 1e6))
    with socket.socket(fileno=os.dup(pipe.fileno())) as end:
        end.setblocking(True)  # whatever socket.setdefaulttimeout says
        for option in (socket.SO_SNDTIMEO, socket.SO_RCVTIMEO):
            end.setsockopt(socket.SOL_SOCKET, option, limit)


def _poller(pipe: Any) -> Callable[[float], Any]:
    """Returns `pipe.poll`, or a form of it that does not build a selector on each tick of a clock."""
    if not hasattr(select, "poll"):
        return pipe.poll
    poller = select.poll()
    poller.register(pipe, select.POLLIN)
    return lambda seconds: poller.poll(1000 * seconds)
