"""Turns what the actor recorded into the rollout that simulated time would have given, with the real latencies.

While an execution is under way, the clock knows neither its output nor when that will come, and the critic reads both.
They are filled in here, for the executions that an episode's end dropped too: a gap there would tell the critic that
the end is near, which depends on the very outputs for which it is the baseline.
"""

from typing import NamedTuple

import numpy as np

from coagent_rllib.engine.realtime.execution import Result
from coagent_rllib.engine.realtime.hardware import on_hardware
from coagent_rllib.engine.recording.boards import blank_boards
from coagent_rllib.engine.recording.replay import UnderWayReplay
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.learning.models.distributions import distribution_of
from coagent_rllib.network.layout.wiring import MEMORY, Wiring

_NEVER = 2**30  # as the latency of an execution that failed


class Answered(NamedTuple):
    name: str
    row: int
    units: np.ndarray
    latency: np.ndarray  # of each
    result: Result
    first_state: np.ndarray | None


class Fragment(NamedTuple):
    rollout: Rollout  # without the outputs of slow coagents
    answered: list[Answered]  # any other of their executions failed


class Completion:
    """Takes an actor's fragments in their order. `wiring` is the learner's, which still has the simulated latencies."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._actors = on_hardware(wiring, on_arrival=False)
        self._replay = UnderWayReplay(wiring, list(wiring.delayed), 1)

    def __call__(self, fragment: Fragment) -> Rollout:
        rollout, wiring = fragment.rollout, self._wiring
        if self._actors is not wiring:
            self._move_boards(rollout)
        started = {name: rollout.executed[name].copy() for name in wiring.delayed}
        rollout.latency = {name: np.zeros(own.shape, np.int32) for name, own in started.items()} or None
        latency = rollout.latency or {}
        rollout.logits = logits = rollout.logits or {}
        for name, node in self._actors.delayed.items():
            started[name][:] = False
            latency[name][:] = _NEVER
            if node.policy:
                logits[name] = np.zeros((*started[name].shape, distribution_of(node.output).width), np.float32)
        for name, row, units, steps, result, state in fragment.answered:
            started[name][row, 0, units] = True
            latency[name][row, 0, units] = steps
            rollout.outputs[name][row] = result.output
            if result.logits is not None:
                logits[name][row] = result.logits
            if state is not None:
                board = rollout.board[row]
                board[:, wiring.places[name + MEMORY]] = state.reshape(1, -1)
                rollout.board[row] = board
        rollout.on_policy = {
            name: np.asarray(started.get(name, own).any(axis=2)) for name, own in rollout.executed.items()
        }
        # What the hardware delays by itself showed at once, and yet is under way out there.
        simulated = wiring.delayed.keys() - self._actors.delayed.keys()
        typical = {name: latency[name] + wiring.nodes[name].coagent.latency.typical for name in simulated}
        self._replay.write(rollout, started, latency | typical)
        return rollout

    def _move_boards(self, rollout: Rollout) -> None:
        """Lays the actor's boards out as the learner's."""
        sources = [source for source in self._actors.places if source in self._wiring.places]
        theirs = self._actors.columns(sources)
        ours = self._wiring.columns(sources)

        def moved(boards: np.ndarray) -> np.ndarray:
            found = np.zeros((len(boards), self._wiring.width), np.float32)
            found[:, ours] = boards[:, theirs]
            return found

        boards = blank_boards(self._wiring, rollout.valid.shape)
        for row in range(len(boards)):
            boards[row] = moved(rollout.board[row])
        rollout.board = boards
        rollout.final = moved(rollout.final)
