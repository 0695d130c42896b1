"""A worker in a thread of this process."""

import ctypes
import threading
from collections import deque
from contextlib import suppress
from queue import Empty, Queue, SimpleQueue
from typing import Any

from coagent_rllib.engine.realtime.worker import Kind, Reply, Server, Work, Worker


class _Stopped(BaseException):
    """Passes through any `except Exception` of the user's."""


class ThreadWorker(Worker):
    def __init__(self, work: Work, name: str) -> None:
        # A SimpleQueue can wait for ever in a `get` whose timeout ran out while its thread had no core.
        self._requests, self._news, self._taken = SimpleQueue[Any](), Queue[Reply](), deque[Reply]()
        self._stopped = False
        self._thread = threading.Thread(target=self._serve, args=(work,), name=f"coagent {name}", daemon=True)
        self._thread.start()

    def _serve(self, work: Work) -> None:
        server = Server()
        try:
            self._news.put(server.prepare(work))
            while (request := self._requests.get()) is not None:
                self._news.put(server.answer(request))
        except BaseException as error:
            self._news.put(Reply(Kind.DEAD, f"ended with {type(error).__name__}"))

    def send(self, request: tuple[Any, ...]) -> None:
        self._requests.put(request)

    def wait(self, seconds: float) -> bool:
        if not self._taken and (seconds > 0 or not self._news.empty()):
            with suppress(Empty):
                self._taken.append(self._news.get(timeout=max(seconds, 0)))
        return bool(self._taken)

    def receive(self) -> Reply:
        return self._taken.popleft()

    def stop(self) -> None:
        if not self._stopped and self._thread.is_alive():
            # No thread can be killed. This ends it as soon as it next runs a line of Python.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(_Stopped)
            )
            self._requests.put(None)
        self._stopped = True

    def join(self, seconds: float) -> bool:
        self._thread.join(max(seconds, 0))
        return not self._thread.is_alive()
