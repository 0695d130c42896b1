"""A worker in a new interpreter. A fork would stall the fast loop, and is not safe beside threads or a GPU."""

import os
import pickle
import select
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import IO, Any

from coagent_rllib.engine.realtime.worker import Kind, News, Server, Work, Worker, pickled
from coagent_rllib.errors import CoagentError

_MAIN = f"import sys; sys.path[:] = sys.argv[4:]; from {__name__} import serve; serve(*map(int, sys.argv[1:4]))"
_STALL = struct.pack("ll", 0, 250_000)  # s and µs, after which a worker that stops in mid-message counts as dead


class ProcessWorker(Worker):
    def __init__(self, recipe: IO[bytes]) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            for option in (socket.SO_SNDTIMEO, socket.SO_RCVTIMEO):
                ours.setsockopt(socket.SOL_SOCKET, option, _STALL)
            for end in (ours, theirs):
                end.setblocking(True)  # whatever socket.setdefaulttimeout says
            files = theirs.fileno(), recipe.fileno()
            command = [sys.executable, "-c", _MAIN, *map(str, (*files, os.getpid(), *sys.path))]
            # In a session of its own, so that Ctrl-C is the caller's to handle, and its children end with it.
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=files, start_new_session=True)
            self._pipe = Connection(ours.detach())
        self._poll, self._broken = select.poll(), False
        self._poll.register(self._pipe, select.POLLIN)

    def send(self, request: tuple[Any, ...]) -> None:
        try:
            self._pipe.send_bytes(pickle.dumps(request))
        except OSError:
            self._broken = True

    def wait(self, seconds: float) -> bool:
        return self._broken or bool(self._poll.poll(max(seconds, 0) * 1000))

    def receive(self) -> News:
        with suppress(EOFError, OSError):
            if not self._broken:
                return pickle.loads(self._pipe.recv_bytes())
        return News(Kind.DEAD, "has died")

    def stop(self) -> None:
        if not self._pipe.closed:
            self._pipe.close()
            with suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)

    def join(self, seconds: float) -> bool:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(max(seconds, 0))
        return self.process.returncode is not None


def recipe_of(work: Work) -> IO[bytes]:
    """Writes the work into a file without a name. Down a pipe, it would block until the worker has started."""
    if os.name != "posix":
        raise CoagentError("the worker 'process' needs Linux or macOS. Use 'thread' or 'ray'.")
    content, file = pickled(work), tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as workers may restart)
    file.write(content)
    file.flush()
    return file


def serve(pipe_number: int, recipe_number: int, parent: int) -> None:
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    os.set_inheritable(pipe_number, False)
    pipe, server = Connection(pipe_number), Server()
    with suppress(EOFError, ConnectionError):
        pipe.send(server.load(_content(recipe_number)))
        while True:
            pipe.send(server.answer(pipe.recv()))


def _content(number: int) -> bytes:
    content = bytearray()
    while part := os.pread(number, 2**24, len(content)):  # all workers share the file's position
        content += part
    return bytes(content)


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.25)
    os.killpg(0, signal.SIGKILL)
