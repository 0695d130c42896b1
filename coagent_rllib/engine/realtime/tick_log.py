"""Records a run on the clock. The loop only appends to a queue, and another process encodes and writes."""

import threading
import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from coagent_rllib.engine.realtime import mcap_file
from coagent_rllib.engine.realtime.ticks import Ticks
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.errors import CoagentError, warn
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing.spaces import leaves, reach
from coagent_rllib.processes.child import ChildDiedError, ChildProcess, Program

_LARGE = 1024  # numbers, beyond which a part of the observation is not recorded on every tick
_LARGE_EVERY = 1.0  # seconds between two of those, unless a slow coagent starts
_MOST_MESSAGES, _MOST_LARGE = 20_000, 16  # that may wait for the writer
_SEND_EVERY, _AT_ONCE = 0.05, 50  # seconds and messages. Pickling more would keep the loop from the interpreter
_GRACE = 5.0  # seconds for the writer to finish


class TickLog:
    """Starts the writer, and returns once the file is open. What the writer cannot keep up with is dropped."""

    def __init__(self, path: Path, wiring: Wiring, hz: float) -> None:
        self.path = path
        self._wiring = wiring
        self._parts = [path for path, _ in leaves(wiring.observation_space)]
        self._messages = deque[tuple[str, float, Any]]()  # each with its topic and the clock's time
        self._large = deque[tuple[str, float, Any]]()
        self._large_at = -np.inf
        self._episode = -1
        self._tick: dict[str, Any] | None = None
        self._dropped = 0
        self._problem: str | None = None
        description = {"hz": hz, "substeps": wiring.network.substeps, "coagents": list(wiring.nodes)}
        self._writer = ChildProcess(Program(mcap_file.serve, (path, description)), fresh=True, stall=_GRACE)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._send, name="coagent-record", daemon=True)
        if (problem := self._answer()) is not None:
            self._writer.kill()
            self._writer.join(_GRACE)
            raise CoagentError(f"{path} cannot be written: {problem}. Choose another place.")
        self._thread.start()

    def note_atomic_step(self, stepper: Stepper) -> None:
        step = stepper.step.item()
        self._episode += step == 0
        if self._tick is None:
            self._tick = {"episode": self._episode, "step": step, "starts": [], "deliveries": []}
        tick = self._tick
        tick["outputs"] = {name: _shown(stepper, name) for name in self._wiring.nodes}
        tick["ages"] = {name: playback.age.max().item() for name, playback in stepper.playbacks.items()}
        tick["starts"] += [name for name, executed in stepper.executed.items() if executed.any()]
        for name, under_way in stepper.under_way.items():
            if stepper.delivered[name].any():
                age = stepper.now().item() - under_way.shown.max().item()
                tick["deliveries"].append({"coagent": name, "age": age})

    def note_tick(self, ticks: Ticks, missed: bool, observation: Any, action: Any) -> None:
        tick, self._tick = self._tick, None
        assert tick is not None
        tick |= {"due": ticks.due, "began": ticks.began, "ended": ticks.ended, "missed": missed, "action": action}
        slow_start = not self._wiring.delayed.keys().isdisjoint(tick["starts"])
        wants_large = slow_start or ticks.began - self._large_at >= _LARGE_EVERY
        tick["observation"] = small = {}
        for path in self._parts:
            part = reach(observation, path)
            if not isinstance(part, np.ndarray):
                small[path] = mcap_file.plain(part)
            elif part.size <= _LARGE:
                small[path] = part.tolist()
            elif wants_large:
                self._large_at = ticks.began
                topic = "/".join([mcap_file.OBSERVATION, *map(str, path)])
                self._add(self._large, _MOST_LARGE, (topic, ticks.began, part.copy()))
        self._add(self._messages, _MOST_MESSAGES, (mcap_file.TICKS, ticks.began, tick))

    def note_failure(self, ticks: Ticks, name: str, error: Exception) -> None:
        message = {"coagent": name, "error": str(error)}
        self._add(self._messages, _MOST_MESSAGES, (mcap_file.FAILURES, ticks.began, message))

    def _add(self, queue: deque[Any], most: int, message: Any) -> None:
        if self._problem is None and len(queue) < most:
            queue.append(message)
        else:
            self._dropped += 1

    def _send(self) -> None:
        while self._problem is None and (self._messages or self._large or not self._closing.is_set()):
            if self._writer.wait(0):
                self._problem = self._answer()
                warn(f"the recording {self.path} has stopped: {self._problem}. The policy goes on.")
            elif (
                self._large or len(self._messages) >= _AT_ONCE or not self._closing.wait(_SEND_EVERY) or self._messages
            ):
                self._writer.send([self._messages.popleft() for _ in range(min(_AT_ONCE, len(self._messages)))])
                if self._large:
                    self._writer.send([self._large.popleft()])

    def _answer(self) -> str | None:
        """Returns the writer's next word: None if all is well, and else what is not."""
        try:
            return self._writer.receive()
        except ChildDiedError:
            return f"its writer {self._writer.fate(1.0)}"

    def close(self) -> None:
        self._closing.set()
        began = time.perf_counter()
        self._thread.join(_GRACE)
        self._writer.close()
        if not self._writer.join(max(1.0, _GRACE - (time.perf_counter() - began))):
            self._writer.kill()
            self._writer.join(_GRACE)
        if self._dropped and self._problem is None:
            warn(f"the recording {self.path} lacks {self._dropped:,} messages, since its disk could not keep up.")


def _shown(stepper: Stepper, name: str) -> Any:
    node = stepper.wiring.nodes[name]
    return node.shown.natural(stepper.held[name][0, 0] if node.coagent.units is None else stepper.held[name][0])
