"""The processes in which training calls slow functions, for `function_workers`."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np

from coagent_rllib.engine.functions import FunctionCall
from coagent_rllib.engine.realtime.process_worker import ProcessWorker, program_of
from coagent_rllib.engine.realtime.worker import Kind
from coagent_rllib.errors import CoagentError, FunctionError, located
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import Network
from coagent_rllib.simulators.call_monitor import CallMonitor

_GRACE = 2.0  # seconds


def slow_functions(network: Network) -> list[str]:
    """Lists the functions with a latency or, if none has one, all."""
    functions = {name: coagent for name, coagent in network.coagents.items() if not coagent.learns}
    return [name for name, coagent in functions.items() if coagent.latency] or list(functions)


class FunctionWorkers:
    """Starts that many processes, each of which can answer for any of `names`, and returns once all are ready."""

    def __init__(self, wiring: Wiring, count: int) -> None:
        self.names = slow_functions(wiring.network)
        self._monitors = {name: CallMonitor(f"coagent {name!r}") for name in self.names}
        self._threads = ThreadPoolExecutor(count, "coagent-function")  # each waits for a process
        self._workers: list[ProcessWorker] = []
        self._free = SimpleQueue[ProcessWorker]()
        try:
            with located(label=f"coagent {self.names[0]!r}, with function_workers"):
                self._start({name: FunctionCall(wiring, wiring.nodes[name]) for name in self.names}, count)
        except BaseException:
            self.close()
            raise

    def _start(self, calls: Mapping[str, FunctionCall], count: int) -> None:
        program = program_of(partial(_prepared, calls))
        for _ in range(count):
            self._workers.append(ProcessWorker(program))
        for worker in self._workers:
            reply = self._monitors[self.names[0]].call("the start of its worker", worker.receive)
            if reply.kind is not Kind.READY:
                raise CoagentError(f"its worker {reply.content}")
            self._free.put(worker)

    def submit(self, name: str, inputs: Mapping[str, Any], count: int) -> "Future[np.ndarray]":
        return self._threads.submit(self._ask, name, inputs, count)

    def result(self, name: str, call: "Future[np.ndarray]") -> np.ndarray:
        """Waits for the raw outputs of a call."""
        return self._monitors[name].call("its function", call.result)

    def _ask(self, name: str, inputs: Mapping[str, Any], count: int) -> np.ndarray:
        worker = self._free.get()
        try:
            worker.send((name, inputs, count))
            kind, content = worker.receive()
        finally:
            self._free.put(worker)
        if kind is not Kind.ANSWER:
            raise FunctionError(content if kind is Kind.ERROR else f"the worker of coagent {name!r} {content}.")
        return content

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.process.end()  # which wakes the thread that waits for it
        self._threads.shutdown()
        for worker in self._workers:
            worker.stop()
            worker.join(_GRACE)


def _prepared(calls: Mapping[str, FunctionCall]) -> Callable[[str, Mapping[str, Any], int], np.ndarray]:
    for call in calls.values():
        _ = call.function
    return lambda name, inputs, count: calls[name](inputs, count)
