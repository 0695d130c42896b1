"""Reads the env's flags, masks and durations onto the board, for a batch of envs.

A signal that cannot be read is an error only once it is needed: a mask when its coagent executes, a flag when the
coagent's turn comes. So the last step of an episode needs neither.
"""

from typing import Any

import numpy as np

from coagent_rllib.engine.infos import Infos
from coagent_rllib.engine.readings import MISSING, read
from coagent_rllib.errors import CoagentError
from coagent_rllib.network.wiring import FLAG, MASK, Wiring


class SignalReader:
    def __init__(self, wiring: Wiring, board: np.ndarray, step: np.ndarray) -> None:
        self._wiring, self._board, self._step = wiring, board, step
        self.idle = np.zeros(len(board), bool)  # envs whose step is a dummy, on an episode's last observation
        self._problems: dict[str, dict[int, str]] = {}  # by place on the board

    def observe(self, observation: Any, info: Infos) -> None:
        wiring, size = self._wiring, len(self._board)
        for name, signal in wiring.flags.items():
            flags, self._problems[name + FLAG] = read(signal, observation, info, size, 1, wiring.nodes[name].units)
            out = self._board[:, wiring.places[name + FLAG]]
            out[:] = flags != 0
            for row in self._problems[name + FLAG]:
                out[row] = 0
        for name, signal in wiring.masks.items():
            node = wiring.nodes[name]
            masks, self._problems[name + MASK] = read(signal, observation, info, size, node.output.features, node.units)
            self._board[:, wiring.places[name + MASK]] = masks != 0

    def flagged(self, name: str) -> np.ndarray:
        for row, problem in self._problems[name + FLAG].items():
            if not self.idle[row]:
                raise self._error(f"coagent {name!r}: its flag {self._wiring.flags[name]}", row, problem)
        return self._board[:, self._wiring.places[name + FLAG]] != 0

    def require_mask(self, name: str, executed: np.ndarray) -> None:
        what, sizes = f"coagent {name!r}: its mask {self._wiring.masks[name]}", self._wiring.nodes[name].output.sizes
        executed = executed & ~self.idle[:, None]
        for row, problem in self._problems[name + MASK].items():
            if executed[row].any():
                raise self._error(what, row, problem)
        masks = self._board[:, self._wiring.places[name + MASK]].reshape(*executed.shape, -1)
        legal = np.add.reduceat(masks, np.cumsum((0, *sizes[:-1])), axis=-1).all(axis=-1)
        if (stuck := executed & ~legal).any():
            row, unit = np.argwhere(stuck)[0]
            raise self._error(what, row, f"allows nothing, though it executes: {masks[row, unit].astype(int).tolist()}")

    def durations(self, observation: Any, info: Infos, terminated: np.ndarray) -> np.ndarray:
        """Returns how long the env step just taken lasted. After a termination nothing depends on it."""
        signal = self._wiring.network.duration
        assert signal is not None
        found, problems = read(signal, observation, info, len(self._board), 1)
        durations = found[:, 0].astype(np.float64)
        problems |= {
            row: f"must be at least 0, but is {durations[row]:g}" for row in np.flatnonzero(durations < 0).tolist()
        }
        for row, problem in problems.items():
            if not self.idle[row] and not (terminated[row] and problem == MISSING):
                raise self._error(f"the network's duration {signal}", row, problem)
        return np.where(self.idle, 1, durations)

    def _error(self, what: str, row: int, problem: str) -> CoagentError:
        step = self._step[row] // self._wiring.network.substeps
        fix = " Let the env give it, or correct the path." * (problem == MISSING)
        return CoagentError(f"{what} {problem}, on env step {step} of an episode.{fix}")
