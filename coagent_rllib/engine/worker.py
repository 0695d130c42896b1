"""The process that holds one copy of an env. It answers the commands of Gymnasium's AsyncVectorEnv."""

import contextlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym

from coagent_rllib.engine import watch
from coagent_rllib.engine.guard import guarded
from coagent_rllib.errors import CoagentWarning, EnvError, env_failure, warn

_ORPHAN_GRACE = 2.0  # seconds in which a worker whose parent has gone may close its env
_ANEW = (
    "import sys; sys.path[:] = sys.argv[3:]; from coagent_rllib.engine.worker import serve_anew; "
    "serve_anew(int(sys.argv[1]), int(sys.argv[2]))"
)


class Failure(NamedTuple):
    """Carries an error to the parent. Those of C libraries often do not survive pickling, so it has the text too."""

    pickled: bytes
    text: str
    blamed: bool  # on the env
    trace: str

    @classmethod
    def of(cls, error: Exception, name: str) -> "Failure":
        pickled = b""
        with contextlib.suppress(Exception):
            pickled = cloudpickle.dumps(error)
        failure = env_failure(error)
        text = failure or f"{name} failed: {type(error).__name__}: {error}"
        return cls(pickled, text, failure is not None, "".join(traceback.format_exception(error)))

    def error(self) -> Exception:
        error: Exception = EnvError(self.text)
        with contextlib.suppress(Exception):
            if env_failure(found := pickle.loads(self.pickled)) == (self.text if self.blamed else None):
                error = found
        error.__cause__ = RuntimeError(f"in the env's own process:\n{self.trace}")
        return error


def start(pipe: Connection, parent: int, make: Any, name: str, anew: bool) -> None:
    """Runs in the new process. With `anew`, it first becomes a new interpreter, which has nothing of the parent's."""
    if hasattr(os, "setsid"):
        os.setsid()  # so the terminal's Ctrl-C reaches neither it nor the simulator's own processes
    if anew:
        os.set_inheritable(pipe.fileno(), True)
        os.execv(sys.executable, [sys.executable, "-c", _ANEW, str(pipe.fileno()), str(parent), *map(str, sys.path)])
    _serve(pipe, parent, make, name)


def serve_anew(descriptor: int, parent: int) -> None:
    pipe = Connection(descriptor)
    os.set_inheritable(descriptor, False)
    name, make = pipe.recv()
    warnings.simplefilter("ignore")  # as the command line has it; ours are sent to the parent
    _serve(pipe, parent, lambda: pickle.loads(make)(), name)


def _serve(pipe: Connection, parent: int, make: Any, name: str) -> None:
    _detach(parent)
    copy = None
    try:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CoagentWarning)
                copy = _Copy(guarded(make, name))
            ours = [str(one.message) for one in caught if issubclass(one.category, CoagentWarning)]
            answer: Any = copy.description(), ours
        except Exception as error:
            answer = Failure.of(error, name)
        _send(pipe, answer, name)
        while copy is not None and (request := pipe.recv())[0] != "close":
            try:
                answer = copy.answer(*request)
            except Exception as error:
                answer = Failure.of(error, name)
            _send(pipe, answer, name)
    except (EOFError, OSError):
        pass  # the parent has closed the pipe, or is gone
    finally:
        try:
            if copy is not None:
                copy.env.close()
        except Exception as error:
            warn(env_failure(error) or str(error))


def _send(pipe: Connection, answer: Any, name: str) -> None:
    try:
        data = pickle.dumps(answer)
    except Exception:
        try:
            data = cloudpickle.dumps(answer)
        except Exception as error:
            problem = f"{name} gave what cannot be sent from its process: {error}. Keep its infos to plain data."
            data = pickle.dumps(Failure.of(EnvError(problem), name))
    pipe.send_bytes(data)


def _detach(parent: int) -> None:
    """Undoes what a fork inherits, and ties the process's life to its parent's."""
    watch.mute()
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGINT, lambda number, frame: None)  # SIG_IGN would pass to the programs that it starts
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    multiprocessing.current_process().daemon = False  # else the env could start no processes
    if hasattr(os, "killpg"):
        threading.Thread(target=_follow, args=(os.getppid() if parent == 0 else parent,), daemon=True).start()


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.25)
    time.sleep(_ORPHAN_GRACE)
    os.killpg(0, signal.SIGKILL)


class _Copy:
    def __init__(self, env: gym.Env) -> None:
        self.env, self.resets_by_step = env, False
        self._observation: Any = None
        self._over = False

    def description(self) -> dict[str, Any]:
        names = ("observation_space", "action_space", "metadata", "render_mode")
        return {name: getattr(self.env, name) for name in names}

    def answer(self, command: str, data: Any) -> Any:
        env = self.env
        if command == "step" and not (self._over and self.resets_by_step):
            answer = env.step(data)
            self._observation, self._over = answer[0], answer[2] or answer[3]
            return answer
        if command in ("step", "reset"):
            self._observation, info = env.reset(**(data if command == "reset" else {}))
            self._over = False
            return (self._observation, info) if command == "reset" else (self._observation, 0, False, False, info)
        if command == "reset-noop":
            return self._observation, {}
        if command == "resets_by_step":
            self.resets_by_step = data
            return None
        if command == "_setattr":
            return env.set_wrapper_attr(*data)
        name, arguments, more = data
        found = env.get_wrapper_attr(name)
        return found(*arguments, **more) if callable(found) else found
