"""The executions of one coagent with a latency that have started, and have not been delivered yet."""

import numpy as np

from coagent_rllib.network.layout.features import encode_steps
from coagent_rllib.network.layout.node import Node

FREE = np.iinfo(np.int64).max  # as the step on which a slot is due
UNANSWERED = FREE - 1  # likewise, while a worker on a real clock has yet to fill it


class UnderWay:
    """Has `slots` for each env and unit. An execution takes one when it starts, and frees it when it is due."""

    def __init__(self, node: Node, size: int, slots: int) -> None:
        self.node = node
        shape = (size, node.units, slots)
        self.due = np.full(shape, FREE)  # an atomic step of the episode
        self.began = np.zeros(shape, np.int64)  # likewise, but a clock counts the ticks that it missed too
        self.outputs = np.zeros((*shape, node.output.width), node.forms.dtype)
        self.shown = np.full(shape[:2], -1)  # the step on which the output that shows began
        self.latency = np.zeros(shape[:2], np.int32)  # of each unit's last start
        widths = [segment.width // node.units for segment in node.output.segments(node.units)]
        self._unit_of_column = np.concatenate([np.arange(node.units).repeat(width) for width in widths])
        self.started: tuple[np.ndarray, ...] = (np.zeros(0, int),) * 3  # the envs, units and slots of the last turn

    def clear(self, rows: np.ndarray | slice) -> None:
        self.due[rows], self.shown[rows] = FREE, -1

    def has_room(self) -> np.ndarray:
        return self.due[:, :, 0] == FREE if self.due.shape[2] == 1 else self.due.max(axis=2) == FREE

    def start(self, executed: np.ndarray, latency: np.ndarray | int, step: np.ndarray, now: np.ndarray) -> None:
        """Gives each execution [N, units] a slot. `latency` has one entry for each, or one for all."""
        envs, units = executed.nonzero()
        self.started = place = envs, units, self.due[envs, units].argmax(axis=1)
        self.latency[envs, units] = latency
        self.began[place] = now[envs]
        self.due[place] = step[envs] + latency

    def fill(self, drawn: np.ndarray, held: np.ndarray, delivered: np.ndarray) -> bool:
        """Takes the outputs of the last turn. Returns whether any had no latency, and so shows at once."""
        self.outputs[self.started] = drawn[self.started[:2]]
        if self.node.coagent.latency.low:
            return False
        at_once = self.latency[self.started[:2]] == 0
        self._show(tuple(axis[at_once] for axis in self.started), held, delivered)
        return bool(at_once.any())

    def arrive(self, step: np.ndarray, held: np.ndarray, delivered: np.ndarray) -> bool:
        """Delivers what is due, unless something newer shows. Returns whether anything was due."""
        due = self.due <= step[:, None, None]
        if not np.count_nonzero(due):
            return False
        if due.shape[2] > 1:
            self.due[due], began = FREE, np.where(due, self.began, -1)
            due = (began == began.max(axis=2, keepdims=True)) & (began > self.shown[:, :, None])
        self._show(due.nonzero(), held, delivered)
        return True

    def _show(self, place: tuple[np.ndarray, ...], held: np.ndarray, delivered: np.ndarray) -> None:
        held[place[:2]], self.shown[place[:2]], delivered[place[:2]] = self.outputs[place], self.began[place], True
        self.due[place] = FREE

    def write(self, out: np.ndarray, step: np.ndarray, delivered: np.ndarray) -> None:
        """Writes what a critic reads, with the newest execution in the first slot.

        First come the slots' outputs. Then, each as [units, slots], whether they will show and how soon they are due.
        Last is whether each unit has just delivered.
        """
        due = self.due
        began = self.began
        outputs = self.outputs
        size = len(out)
        if (slots := due.shape[2]) > 1:
            order = np.where(due == FREE, 1, -began).argsort(axis=2)
            due, began = (np.take_along_axis(array, order, 2) for array in (due, began))
            outputs = np.take_along_axis(outputs, order[..., None], 2)
        busy = due != FREE
        wanted = busy & (began > self.shown[:, :, None])
        latency = self.node.coagent.latency
        left = busy * (due - step[:, None, None])
        left = encode_steps(left) if latency.signal else left / latency.high
        width = len(self._unit_of_column)
        for slot in range(slots):
            self.node.output.encode(block := out[:, slot * width : (slot + 1) * width], outputs[:, :, slot])
            block *= wanted[:, self._unit_of_column, slot]
        out[:, slots * width :] = np.concatenate([wanted.reshape(size, -1), left.reshape(size, -1), delivered], axis=1)
