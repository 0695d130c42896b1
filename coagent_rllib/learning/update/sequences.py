"""Cuts a recurrent coagent's executions into the sequences through which its gradient flows back."""

import numpy as np

from coagent_rllib.engine.recording.boards import WIDE
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.learning.models.numpy.passes import Layout

_ROWS, _FEATURES = 1024, 2**20  # that go through a model together, unless one sequence has more


def first_rows(rollout: Rollout, positions: np.ndarray, longest: int) -> np.ndarray:
    """Returns, for each execution, the index of the first in its sequence. None crosses an episode's end."""
    breaks = (rollout.ends | ~rollout.valid).T.ravel()  # env by env, and each in the order of time
    episode = (breaks.cumsum() - breaks).reshape(rollout.valid.shape[::-1]).T.ravel()[positions]
    order = episode.argsort(kind="stable")
    index = np.arange(len(order))
    begun = np.maximum.accumulate(np.where(np.diff(episode[order], prepend=-1) != 0, index, 0))
    first = np.empty_like(order)
    first[order] = order[index - (index - begun) % longest]
    return first


class Sequences:
    """Arranges rows for a recurrent model. `first` is as `first_rows` gives it, and a row has `width` features."""

    def __init__(self, first: np.ndarray, executed: np.ndarray, width: int) -> None:
        self._first = first
        self._executed = None if executed.all() else executed
        self._length = np.bincount(first, minlength=len(first))  # at each sequence's first row, and else 0
        order = first.argsort(kind="stable")
        self._place = np.empty_like(first)
        self._place[order] = np.arange(len(first)) - (self._length.cumsum() - self._length)[first[order]]
        self._rank = (-self._length).argsort(kind="stable").argsort()[first]
        self._most = max(1, _FEATURES // width) if width >= WIDE else _ROWS

    def parts(self, rows: np.ndarray | None = None) -> list[np.ndarray]:
        """Splits the rows of whole sequences, or all, into parts of a safe size, each in the order of `layout`."""
        rows = np.arange(len(self._first)) if rows is None else rows
        groups = [rows]
        if len(rows) >= 2 * self._most:
            rows = rows[self._rank[rows].argsort(kind="stable")]
            starts = np.flatnonzero(self._place[rows] == 0)
            groups = np.split(rows, starts[1:][np.diff(starts // self._most) > 0])
        return [own[(self._place[own] * len(self._first) + self._rank[own]).argsort()] for own in groups if len(own)]

    def layout(self, part: np.ndarray) -> Layout:
        executed = None if self._executed is None else self._executed[part]
        return Layout(np.bincount(self._place[part]).tolist(), executed)

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draws whole sequences that have about that many rows in all."""
        starts = rng.permutation(np.flatnonzero(self._length))
        taken = starts[: self._length[starts].cumsum().searchsorted(size) + 1]
        return np.flatnonzero(np.isin(self._first, taken))
