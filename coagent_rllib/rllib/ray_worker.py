"""A worker of `CoagentPolicy.realtime` that is an actor on the user's cluster."""

import pickle
import time
from collections.abc import Mapping
from concurrent import futures
from contextlib import suppress
from typing import Any

import ray

from coagent_rllib.engine.realtime.worker import Kind, Reply, Server, Worker
from coagent_rllib.errors import CoagentError


class _Server(Server):
    def answer_pickled(self, request: bytes) -> Reply:
        """Unpickles the request itself, since the arrays that Ray hands over cannot be written to."""
        return self.answer(pickle.loads(request))


_Actor: Any = ray.remote(_Server)


class RayWorker(Worker):
    """`options` are those of a Ray actor, such as `num_gpus` or `resources`."""

    def __init__(self, pickled_work: bytes, options: Mapping[str, Any]) -> None:
        if not ray.is_initialized():
            raise CoagentError("the worker 'ray' needs a cluster. Call ray.init() or start_local_ray() first.")
        try:
            self.actor = _Actor.options(**options).remote()
        except (TypeError, ValueError) as error:
            raise CoagentError(f"Ray refuses the options of its actor: {error}") from None
        self._awaited: futures.Future[Reply] | None = self.actor.load.remote(pickled_work).future()

    def send(self, request: tuple[Any, ...]) -> None:
        self._awaited = self.actor.answer_pickled.remote(pickle.dumps(request)).future()

    def wait(self, seconds: float) -> bool:
        if self._awaited is not None and seconds > 0:
            futures.wait([self._awaited], seconds)
        return self._awaited is not None and self._awaited.done()

    def receive(self) -> Reply:
        awaited, self._awaited = self._awaited, None
        assert awaited is not None
        try:
            return awaited.result()
        except Exception as error:
            return Reply(Kind.DEAD, f"has died ({type(error).__name__}: {str(error).strip().splitlines()[0]})")

    def stop(self) -> None:
        if ray.is_initialized():
            with suppress(Exception):  # the cluster may have gone first
                ray.kill(self.actor)

    def join(self, seconds: float) -> bool:
        if not (seconds > 0 and ray.is_initialized()):
            return True  # the cluster sees to it
        deadline = time.monotonic() + seconds
        try:
            while (left := deadline - time.monotonic()) > 0:  # `ray.kill` does not wait
                ray.get(self.actor.__ray_ready__.remote(), timeout=left)
        except ray.exceptions.RayError as error:
            return not isinstance(error, ray.exceptions.GetTimeoutError)
        return False
