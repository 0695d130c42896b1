"""A device as the process that trains sees it. The env itself is made once, in the actor's process."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cloudpickle
import gymnasium as gym

from coagent_rllib.errors import EnvError, warn
from coagent_rllib.policy.device import actor
from coagent_rllib.processes.child import ChildDiedError, ChildProcess, Program
from coagent_rllib.simulators.call_monitor import CallMonitor
from coagent_rllib.simulators.env_server import Failure
from coagent_rllib.simulators.vector_envs import Maker

_PATIENCE = 60.0  # seconds for the env's last step and its close
_reserved: list["Device | None"] = []  # while a run starts: the device that it has opened, if any


class Device(gym.Env):
    """Has the env's spaces, and can reset it. From `start` on, the actor steps it until `shut`."""

    def __init__(self, make: Maker, name: str) -> None:
        self.name = name
        self._monitor = CallMonitor(name)
        self._process = ChildProcess(Program(actor.serve, (name, make)), fresh=False)
        self.ticking = False
        try:
            self.fit(None)
        except BaseException:
            self.shut()
            raise

    def fit(self, wrap: Callable[[gym.Env], gym.Env] | None) -> None:
        """Wraps the env, and reads its spaces."""
        self._send(("fit", wrap))
        found = self._monitor.call("its constructor", self._receive)
        self.observation_space, self.action_space, self.env_state_space = found

    def reset(self, **arguments: Any) -> Any:
        self._send(("reset", arguments))
        return self._monitor.call("reset()", self._receive)

    def close(self) -> None:
        """Leaves a reserved device open for the run."""
        if self not in _reserved:
            self.shut()

    def start(self, start: actor.Start) -> None:
        self._send(("start", start))
        self.ticking = True

    def set_models(self, models: Mapping[str, Any], version: int) -> None:
        self._send((dict(models), version))

    def take(self) -> list[actor.Parcel]:
        """Waits for a fragment, and returns it with all others that are there."""
        parcels = [self._receive()]
        while self._process.wait(0.002) and len(parcels) < 100:
            parcels.append(self._receive())
        return parcels

    def halt(self) -> None:
        """Tells the actor to close the env, and does not wait. A signal's handler may call this."""
        self._process.terminate()

    def shut(self) -> None:
        """Returns once the env is closed."""
        if self._process.closed:
            return
        self.halt()
        if not self._process.join(_PATIENCE):
            warn(
                f"{self.name} has not closed after {_PATIENCE:g} s, so its process is killed. Stop the device by hand."
            )
        elif failure := self._last_failure():
            warn(failure.text)
        self._process.kill()
        self._process.join(_PATIENCE)

    def _last_failure(self) -> Failure | None:
        try:
            while not isinstance(message := self._process.receive(), Failure):
                pass
        except ChildDiedError:
            return None
        return message

    def _send(self, message: Any) -> None:
        self._process.send(cloudpickle.dumps(message))

    def _receive(self) -> Any:
        try:
            message = self._process.receive()
        except ChildDiedError:
            raise EnvError(f"the actor of {self.name} has ended: it {self._process.fate(2.0)}.") from None
        if isinstance(message, Failure):
            raise message.error()
        return message


@contextmanager
def one_device() -> Iterator[None]:
    """Makes `open_device` give the same device throughout, and shuts it at the end unless a runner has claimed it."""
    if _reserved:
        yield
        return
    _reserved.append(None)
    try:
        yield
    finally:
        if (device := _reserved.pop()) is not None:
            device.shut()


def open_device(make: Maker, name: str, claim: bool = False) -> Device:
    """Returns the reserved device, or else makes one. Whoever claims it must shut it."""
    device = (_reserved[0] if _reserved else None) or Device(make, name)
    if _reserved:
        _reserved[0] = None if claim else device
    return device
