"""Copies of an env in processes of their own, as the parent sees them."""

import atexit
import contextlib
import multiprocessing
import os
import time
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym

from coagent_rllib.errors import EnvError, warn
from coagent_rllib.processes.child import ChildDiedError, ChildProcess, Program
from coagent_rllib.simulators import env_server
from coagent_rllib.simulators.call_monitor import CallMonitor
from coagent_rllib.simulators.checked_env import live_copies

# Seconds that a process gets to close its env before it is killed: one that is idle, and one that has yet to answer.
IDLE_GRACE, BUSY_GRACE = 15.0, 2.0
_CALLS = {"make": "its constructor", "step": "step()", "reset": "reset()", "reset-noop": "reset()"}
_DEAD = object()
_clients: "weakref.WeakSet[EnvClient]" = weakref.WeakSet()


class EnvClient:
    """Starts a process that makes one copy. It serves as the pipe to it, whose `recv` raises the env's errors."""

    def __init__(self, make: Callable[[], gym.Env], name: str) -> None:
        self.name = name
        self.process = _start(make, name)
        self.awaited: str | None = "make"  # the command that it has yet to answer
        self._monitor = CallMonitor(name, partial("It runs alone in process {}.".format, self.process.pid))
        _clients.add(self)

    @property
    def closed(self) -> bool:
        return self.process.closed

    def described(self) -> dict[str, Any]:
        """Waits until the copy is made, and returns its spaces, metadata and render mode."""
        description, warnings = self.recv()[0]
        for message in warnings:
            warn(message)
        return description

    def send(self, request: tuple[str, Any]) -> None:
        if self.awaited:  # an error or an interrupt has left an answer unread
            with contextlib.suppress(Exception):
                self.recv()
        self.process.send(request)
        self.awaited = request[0]

    def poll(self, timeout: float) -> bool:
        return self.process.wait(timeout)

    def recv(self) -> tuple[Any, bool]:
        what = _CALLS.get(self.awaited or "", "a call")
        answer = self._monitor.call(what, self._answer)
        if answer is _DEAD:
            raise EnvError(f"the process of {self.name} {self.process.fate(1)} in {what}.")
        if isinstance(answer, env_server.Failure):
            raise answer.error()
        return answer, True

    def ask(self, command: str, data: Any) -> Any:
        self.send((command, data))
        return self.recv()[0]

    def _answer(self) -> Any:
        self.process.wait(float("inf"))
        self.awaited = None  # even if the answer cannot be unpickled
        try:
            return self.process.receive()
        except ChildDiedError:
            return _DEAD


def _start(make: Callable[[], gym.Env], name: str) -> ChildProcess:
    """Forks where that is Python's start method, so that the copy has all that this process has set up."""
    forks = multiprocessing.get_context().get_start_method() == "fork"
    if forks and not live_copies(name):  # a fork would hold those too
        return ChildProcess(Program(env_server.program_for(name), make), fresh=False)
    program = Program(env_server.program_for(name, env_server.registrations()), make)
    return ChildProcess(program, fresh=forks or (os.name == "posix" and _fits_in_a_file(program)))


def _fits_in_a_file(program: Program) -> bool:
    """Says no for such things as multiprocessing's own locks, which only it can hand on."""
    try:
        return bool(program.file)
    except Exception:
        return False


def start_all(makers: Sequence[Callable[[], gym.Env]], name: str) -> tuple[list[EnvClient], list[dict[str, Any]]]:
    """Makes the copies side by side. If one fails, none is left."""
    clients: list[EnvClient] = []
    try:
        clients.extend(EnvClient(make, name) for make in makers)
        return clients, [client.described() for client in clients]
    except BaseException:
        end_all(clients)
        raise


def end_all(clients: Sequence[EnvClient]) -> None:
    """Lets the processes close their envs, and then kills what is left of them and of the processes they started."""
    clients = [client for client in clients if not client.closed]
    idle = [one for one in clients if one.process.is_alive() and (not one.awaited or one.process.wait(0))]
    begun = time.monotonic()
    try:
        for client in clients:
            if not client.awaited:
                client.process.send(("close", None))
            client.process.close()
        for client in clients:
            client.process.join(begun + (IDLE_GRACE if client in idle else BUSY_GRACE) - time.monotonic())
    finally:
        unclean = [client for client in clients if client.process.exitcode != 0]
        fates = {client: client.process.fate(0) for client in unclean if not client.process.is_alive()}
        for client in unclean:
            client.process.kill()
        for client in clients:
            client.process.join(1)
    for client in unclean:
        if client in idle and client in fates:
            warn(f"the process of {client.name} {fates[client]} in close().")
        elif client in idle:
            warn(f"{client.name} had not returned from close(), so its process was killed.")


@atexit.register
def _end_the_rest() -> None:
    end_all(list(_clients))


class ProcessEnv(gym.Env):
    """Stands for one copy that lives in a process of its own."""

    is_checked = True

    def __init__(self, make: Callable[[], gym.Env], name: str) -> None:
        (self._client,), (description,) = start_all([make], name)
        vars(self).update(description)

    def __getattr__(self, name: str) -> Any:
        """Reads an attribute of the env, or the result of a method without arguments, as `get_attr` does."""
        if name.startswith("_"):
            raise AttributeError(name)
        return self._client.ask("_call", (name, (), {}))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        return self._client.ask("reset", {"seed": seed, "options": options})

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        return self._client.ask("step", action)

    def render(self) -> Any:
        return self._client.ask("_call", ("render", (), {}))

    def close(self) -> None:
        end_all([self._client])
