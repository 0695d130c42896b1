"""What every kind of worker does, wherever it runs."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import cloudpickle

from coagent_rllib.errors import CoagentError

Work = Callable[[], Callable[..., Any]]  # runs once in the worker, and returns what answers each request


class Kind(Enum):
    READY, ANSWER, ERROR, DEAD = range(4)


class Reply(NamedTuple):
    kind: Kind
    content: Any = None  # the answer, or what went wrong


class Server:
    """Runs in the worker. Errors come back as text, since many do not survive pickling."""

    def prepare(self, work: Work) -> Reply:
        try:
            self._answer = work()
        except (Exception, SystemExit) as error:
            return Reply(Kind.DEAD, f"could not start: {_text(error)}")
        return Reply(Kind.READY)

    def load(self, pickled_work: bytes) -> Reply:
        """Prepares work that is `pickled`."""
        return self.prepare(lambda: pickle.loads(pickled_work)())

    def answer(self, request: tuple[Any, ...]) -> Reply:
        try:
            return Reply(Kind.ANSWER, self._answer(*request))
        except (Exception, SystemExit) as error:
            return Reply(Kind.ERROR, _text(error))


def _text(error: BaseException) -> str:
    return str(error) if isinstance(error, CoagentError) else f"{type(error).__name__}: {error}"


class Worker(ABC):
    """Starts when it is made, and says `READY`. Then it takes one request at a time. Only `wait` and `join` block."""

    @abstractmethod
    def send(self, request: tuple[Any, ...]) -> None: ...

    @abstractmethod
    def wait(self, seconds: float) -> bool:
        """Waits at most that long, and returns whether there is news."""

    @abstractmethod
    def receive(self) -> Reply: ...

    @abstractmethod
    def stop(self) -> None:
        """Ends it, whatever it is doing."""

    @abstractmethod
    def join(self, seconds: float) -> bool:
        """Waits at most that long after `stop`, and returns whether it has ended."""


def pickled(work: Work) -> bytes:
    try:
        return cloudpickle.dumps(work)
    except Exception as error:
        raise CoagentError(
            f"it cannot be sent to another process: {_text(error)}. Name its function as mymodule:name, or on "
            "the clock give it the worker 'thread'."
        ) from None
