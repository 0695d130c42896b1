"""The actor's process, which owns the device. Its main thread only ticks, and two others talk to the parent."""

import gc
import math
import pickle
import signal
import threading
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np

from coagent_rllib.errors import CoagentWarning, warn
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.policy.device.fragments import Fragment
from coagent_rllib.policy.device.sampler import ClockSampler
from coagent_rllib.policy.realtime import Realtime
from coagent_rllib.policy.trained import CoagentPolicy
from coagent_rllib.simulators.checked_env import checked_env
from coagent_rllib.simulators.env_server import Failure
from coagent_rllib.simulators.env_state import state_space_of
from coagent_rllib.simulators.vector_envs import vectorise

_MOST_WAITING = 8  # fragments, beyond which the oldest is dropped
_MOST_WARNINGS, _MOST_EPISODES = 100, 10_000


class Start(NamedTuple):
    wiring: Wiring
    models: dict[str, Any]
    version: int
    hz: float
    env_steps: int  # of a fragment
    seeds: np.random.SeedSequence


class Parcel(NamedTuple):
    """A fragment, with what has happened since the last one was sent."""

    fragment: Fragment
    report: dict[str, Any]  # the clock's, over the whole run
    dropped_steps: int
    dropped_episodes: list[Any]  # return and length
    warnings: list[str]


class _Stopped(BaseException):
    """Ends a wait that is no tick."""


def serve(pipe: Connection, load: Callable[[], Any]) -> None:
    _Actor(pipe).run(load)


class _Actor:
    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe
        self._name = "the env"
        self._env: Any = None
        self._stopped = self._may_raise = False
        self._waiting = deque[Fragment]()
        self._warnings = deque[str](maxlen=_MOST_WARNINGS)
        self._dropped_steps = 0
        self._dropped_episodes = deque[Any](maxlen=_MOST_EPISODES)
        self._changed = threading.Condition()
        self._sending = threading.Lock()

    def run(self, load: Callable[[], Any]) -> None:
        signal.signal(signal.SIGTERM, self._on_signal)
        warnings.simplefilter("always", CoagentWarning)
        warnings.showwarning = self._keep_warning  # a terminal that is slow or gone must not hold up a tick
        failure = None
        with ExitStack() as workers:
            try:
                self._name, make = load()
                self._env = checked_env(make, self._name)
                self._may_raise = True
                self._tick(self._until_start(), workers)
            except (_Stopped, EOFError):
                pass
            except Exception as error:
                failure = Failure.of(error, self._name)
            finally:
                self._may_raise = False
                failure = self._close_env() or failure
        if failure is not None:
            self._may_raise = True
            with suppress(_Stopped, OSError):
                self._send(failure)

    def _on_signal(self, *_: Any) -> None:
        self._stopped = True
        if self._may_raise:
            self._may_raise = False
            raise _Stopped

    def _keep_warning(self, message: Any, category: type, *_: Any, **__: Any) -> None:
        if issubclass(category, CoagentWarning) and str(message) not in self._warnings:
            self._warnings.append(str(message))

    def _close_env(self) -> Failure | None:
        try:
            if self._env is not None:
                self._env.close()
        except Exception as error:
            return Failure.of(error, self._name)
        return None

    def _send(self, message: Any) -> None:
        content = message if isinstance(message, bytes) else cloudpickle.dumps(message)
        with self._sending:
            self._pipe.send_bytes(content)

    def _until_start(self) -> Start:
        """Answers what the parent asks about the env."""
        while not self._stopped:
            command, argument = pickle.loads(self._pipe.recv())
            if command == "start":
                return argument
            if command == "reset":
                self._send(self._env.reset(**argument))
            else:
                self._env = argument(self._env) if argument else self._env
                self._send((self._env.observation_space, self._env.action_space, state_space_of(self._env)))
        raise _Stopped

    def _tick(self, start: Start, workers: ExitStack) -> None:
        policy = CoagentPolicy(start.wiring, start.models)
        running = workers.enter_context(Realtime(policy, start.hz, None, None, None, for_training=True))
        self._may_raise = False
        self._report = running.report
        env = vectorise([lambda: _Borrowed(self._env)], None, self._name, resets_by_step=False)
        sampler = ClockSampler(env, running.stepper, start.env_steps, start.seeds, self._deliver)
        sampler.set_models(start.models, start.version)
        threading.Thread(target=self._receive, args=(sampler,), name="coagent-weights", daemon=True).start()
        threading.Thread(target=self._send_fragments, name="coagent-fragments", daemon=True).start()
        gc.freeze()  # a full collection would walk through all that has been imported
        sampler.run(lambda: self._stopped)

    def _deliver(self, fragment: Fragment) -> None:
        with self._changed:
            self._last_report = self._report()
            self._waiting.append(fragment)
            if len(self._waiting) > _MOST_WAITING:
                dropped = self._waiting.popleft().rollout
                self._dropped_steps += dropped.env_steps()
                self._dropped_episodes.extend(dropped.episodes.tolist())
            self._changed.notify()

    def _send_fragments(self) -> None:
        with suppress(OSError):
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting)
                    episodes = [self._dropped_episodes.popleft() for _ in range(len(self._dropped_episodes))]
                    told = [self._warnings.popleft() for _ in range(len(self._warnings))]
                    parcel = Parcel(self._waiting.popleft(), self._last_report, self._dropped_steps, episodes, told)
                    self._dropped_steps = 0
                self._send(pickle.dumps(parcel))

    def _receive(self, sampler: ClockSampler) -> None:
        try:
            with suppress(EOFError, OSError):  # the parent has closed the pipe, or is gone
                while True:
                    sampler.set_models(*pickle.loads(self._pipe.recv()))
        finally:
            self._stopped = True


class _Borrowed(gym.Wrapper):
    """Leaves the env open for the actor, and keeps one bad reward from ending a run."""

    is_checked = True

    def step(self, action: Any) -> Any:
        observation, reward, *rest = self.env.step(action)
        if not math.isfinite(reward):
            warn(f"the env gave a reward of {reward}, which counts as 0.")
            reward = 0.0
        return observation, reward, *rest

    def close(self) -> None:
        """Does nothing."""
