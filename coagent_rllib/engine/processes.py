"""Copies of an env in processes of their own, as the parent sees them. No wait on one outlasts the process."""

import atexit
import contextlib
import multiprocessing
import os
import signal
import time
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.vector.utils import CloudpickleWrapper

from coagent_rllib.engine import worker
from coagent_rllib.engine.guard import live_copies
from coagent_rllib.engine.watch import Watch
from coagent_rllib.errors import EnvError, warn

# Seconds that a worker gets to close its env before it is killed: one that is idle, and one that has yet to answer.
IDLE_GRACE, BUSY_GRACE = 15.0, 2.0
_CALLS = {"make": "its constructor", "step": "step()", "reset": "reset()", "reset-noop": "reset()"}
_workers: "weakref.WeakSet[Worker]" = weakref.WeakSet()


class Worker:
    """Starts a process that makes one copy. It serves as the pipe to it, whose `recv` raises the env's errors."""

    def __init__(self, make: Callable[[], gym.Env], name: str) -> None:
        context = multiprocessing.get_context()
        forks = context.get_start_method() == "fork"
        anew = forks and live_copies(name) > 0  # a fork would hold those too
        recipe = cloudpickle.dumps(make) if anew else None
        self.name, self._owner = name, os.getpid()
        self._pipe, theirs = context.Pipe()
        self._watch = Watch(name)
        self._awaited: str | None = "make"
        _workers.add(self)
        arguments = theirs, os.getpid() if forks else 0, CloudpickleWrapper(make), name, anew
        self.process = context.Process(target=_start, args=arguments, name=name, daemon=True)
        with theirs:
            self.process.start()
        self._watch.advice = partial("It runs alone in process {}.".format, self.process.pid)
        if anew:
            self._pipe.send((name, recipe))

    @property
    def closed(self) -> bool:
        return self._pipe.closed

    def described(self) -> dict[str, Any]:
        """Waits until the copy is made, and returns its spaces, metadata and render mode."""
        description, warnings = self.recv()[0]
        for message in warnings:
            warn(message)
        return description

    def send(self, request: tuple[str, Any]) -> None:
        if self._awaited:  # an error or an interrupt has left an answer unread
            with contextlib.suppress(Exception):
                self.recv()
        self._awaited = request[0]
        with contextlib.suppress(ConnectionError):  # recv will say how it ended
            self._pipe.send(request)

    def poll(self, timeout: float) -> bool:
        return self._pipe.poll(timeout)

    def recv(self) -> tuple[Any, bool]:
        what = _CALLS.get(self._awaited or "", "a call")
        answer = self._watch.call(what, self._answer)
        self._awaited = None
        if answer is _DEAD:
            raise EnvError(f"the process of {self.name} {self._fate()} in {what}.")
        if isinstance(answer, worker.Failure):
            raise answer.error()
        return answer, True

    def ask(self, command: str, data: Any) -> Any:
        self.send((command, data))
        return self.recv()[0]

    def _answer(self) -> Any:
        try:
            while not self._pipe.poll(0.5):  # the simulator's own processes may keep a dead worker's pipe open
                if not self.process.is_alive() and not self._pipe.poll():
                    return _DEAD
            return self._pipe.recv()
        except (EOFError, ConnectionError):
            return _DEAD

    def _fate(self) -> str:
        _wait([self], time.monotonic() + 1)
        if (code := self.process.exitcode) is None:
            return "stopped answering"
        return f"exited with code {code}" if code >= 0 else f"was killed by signal {-code} ({signal.strsignal(-code)})"


_DEAD = object()


def _start(*arguments: Any) -> None:
    for other in list(_workers):  # a fork inherits the parent's ends, and would keep the pipes open
        other._pipe.close()
    worker.start(*arguments)


def start_all(makers: Sequence[Callable[[], gym.Env]], name: str) -> tuple[list[Worker], list[dict[str, Any]]]:
    """Makes the copies side by side. If one fails, none is left."""
    workers: list[Worker] = []
    try:
        workers.extend(Worker(make, name) for make in makers)
        return workers, [one.described() for one in workers]
    except BaseException:
        end_all(workers)
        raise


def end_all(workers: Sequence[Worker]) -> None:
    """Lets the workers close their envs, and then kills what is left of them and of the processes they started."""
    workers = [one for one in workers if one._owner == os.getpid() and not one.closed]
    begun = time.monotonic()
    try:
        for one in workers:
            if not one._awaited:
                with contextlib.suppress(OSError):
                    one._pipe.send(("close", None))
            elif one._pipe.poll():  # it has answered, so it is idle
                one._awaited = None
            one._pipe.close()
        _wait([one for one in workers if not one._awaited], begun + IDLE_GRACE)
        _wait(workers, begun + BUSY_GRACE)
    finally:
        for one in workers:
            one._pipe.close()
            if one.process.pid is None or one.process.exitcode == 0:
                continue
            if one.process.is_alive() and not one._awaited:
                warn(f"{one.name} had not returned from close(), so its process was killed.")
            one.process.kill()
            with contextlib.suppress(AttributeError, OSError):
                os.killpg(one.process.pid, signal.SIGKILL)
        _wait(workers, time.monotonic() + 1)


def _wait(workers: Sequence[Worker], deadline: float) -> None:
    while any(one.process.is_alive() for one in workers) and time.monotonic() < deadline:
        time.sleep(0.005)


@atexit.register
def _end_the_rest() -> None:
    end_all(list(_workers))


class ProcessEnv(gym.Env):
    """Stands for one copy that lives in a process of its own."""

    is_watched = True

    def __init__(self, make: Callable[[], gym.Env], name: str) -> None:
        (self._worker,), (description,) = start_all([make], name)
        vars(self).update(description)

    def __getattr__(self, name: str) -> Any:
        """Reads an attribute of the env, or the result of a method without arguments, as `get_attr` does."""
        if name.startswith("_"):
            raise AttributeError(name)
        return self._worker.ask("_call", (name, (), {}))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        return self._worker.ask("reset", {"seed": seed, "options": options})

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        return self._worker.ask("step", action)

    def render(self) -> Any:
        return self._worker.ask("_call", ("render", (), {}))

    def close(self) -> None:
        end_all([self._worker])
