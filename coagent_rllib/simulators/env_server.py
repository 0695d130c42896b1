"""The process that holds one copy of an env. It answers the commands of Gymnasium's AsyncVectorEnv."""

import contextlib
import pickle
import traceback
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym

from coagent_rllib.errors import CoagentWarning, EnvError, env_failure, warn
from coagent_rllib.processes.startup import Serve
from coagent_rllib.simulators import call_monitor
from coagent_rllib.simulators.checked_env import checked_env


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


def program_for(name: str, specs: Mapping[str, bytes] | None = None) -> Serve:
    """Returns what the process runs. One that is no fork needs the parent's `registrations`."""
    return partial(_serve, name=name, specs=specs)


def registrations() -> dict[str, bytes]:
    """Pickles the ids that were registered by name or by the main script, since an env may make another."""
    found = {}
    for env_id, spec in gym.registry.items():
        by_name = isinstance(spec.entry_point, str) and not spec.entry_point.startswith("gymnasium.")
        if by_name or getattr(spec.entry_point, "__module__", None) == "__main__":
            with contextlib.suppress(Exception):
                found[env_id] = cloudpickle.dumps(spec)
    return found


def _register(specs: Mapping[str, bytes]) -> None:
    for env_id in specs.keys() - gym.registry.keys():
        with contextlib.suppress(Exception):  # only an env that needs it should fail
            gym.registry[env_id] = pickle.loads(specs[env_id])


def _serve(pipe: Connection, load: Callable[[], Any], *, name: str, specs: Mapping[str, bytes] | None) -> None:
    call_monitor.mute()
    if specs is not None:
        warnings.simplefilter("ignore")  # as the command line has it; ours are sent to the parent
        warnings.simplefilter("default", CoagentWarning)
        _register(specs)
    copy = None
    try:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CoagentWarning)
                copy = _Copy(checked_env(lambda: load()(), name))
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
            self._observation = answer[0]
            self._over = answer[2] or answer[3]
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
