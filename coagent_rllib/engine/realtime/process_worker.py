"""A worker in a new interpreter. A fork would stall the fast loop, and is not safe beside threads or a GPU."""

import os
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from coagent_rllib.engine.realtime.worker import Kind, Reply, Server, Work, Worker, pickled
from coagent_rllib.errors import CoagentError
from coagent_rllib.processes.child import ChildDiedError, ChildProcess, Program
from coagent_rllib.simulators import call_monitor

_STALL = 1.0  # seconds, after which a worker that stops in mid-message counts as dead
_LAST_WORD = 0.002  # seconds to wait, to learn how a worker has died


class ProcessWorker(Worker):
    def __init__(self, program: Program) -> None:
        self.process = ChildProcess(program, fresh=True, stall=_STALL)

    def send(self, request: tuple[Any, ...]) -> None:
        self.process.send(request)

    def wait(self, seconds: float) -> bool:
        return self.process.wait(seconds)

    def receive(self) -> Reply:
        try:
            return self.process.receive()
        except ChildDiedError:
            return Reply(Kind.DEAD, f"has died (it {self.process.fate(_LAST_WORD)})")

    def stop(self) -> None:
        if not self.process.closed:
            self.process.kill()

    def join(self, seconds: float) -> bool:
        return self.process.join(seconds)


def program_of(work: Work) -> Program:
    if os.name != "posix":
        raise CoagentError("the worker 'process' needs Linux or macOS. Use 'thread' or 'ray'.")
    return Program(_serve, pickled(work))


def _serve(pipe: Connection, load: Callable[[], bytes]) -> None:
    call_monitor.mute()
    server = Server()
    pipe.send(server.load(load()))
    while True:
        pipe.send(server.answer(pipe.recv()))
