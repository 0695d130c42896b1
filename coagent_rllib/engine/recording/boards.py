"""Stores many boards, and picks models' inputs from them. Frames stay bytes until a minibatch needs them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from coagent_rllib.network.layout.wiring import Wiring

WIDE = 2048  # columns, from which a copy of a whole batch's inputs is too dear
_NARROW = 32
AT_ONCE = 2**20  # features of wide inputs that go through a model together
_BYTE = np.float32(255)


@dataclass(eq=False)
class PackedBoards:
    """Serves as a float32 array [T, N, F], and keeps the columns that came from uint8 observations as bytes."""

    runs: tuple[
        tuple[slice, bool, slice], ...
    ]  # columns of the board, whether they are pixels, and where they are kept
    floats: np.ndarray
    pixels: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.floats.shape[:2], self.runs[-1][0].stop)

    def __len__(self) -> int:
        return len(self.floats)

    def __setitem__(self, place: Any, board: np.ndarray) -> None:
        for columns, pixels, kept in self.runs:
            part = board[..., columns]
            if pixels:
                scaled = part * _BYTE
                whole = scaled.clip(0, 255).round()
                if np.array_equal(whole / _BYTE, part):
                    scaled = whole
                else:  # the env or a connector gave values outside the declared space
                    self.pixels = self.pixels.astype(np.float32, copy=False)
                part = scaled
            (self.pixels if pixels else self.floats)[place][..., kept] = part

    def __getitem__(self, place: Any) -> np.ndarray:
        place = place if isinstance(place, tuple) else (place,)
        floats, pixels = self.floats[place[:2]], self.pixels[place[:2]]
        parts = [pixels[..., kept] / _BYTE if packed else floats[..., kept] for _, packed, kept in self.runs]
        return np.concatenate(parts, axis=-1)[..., *place[2:]]

    def read(self, start: int, stop: int, positions: np.ndarray) -> Iterator[np.ndarray]:
        """Yields those columns at flat positions, a run at a time."""
        for columns, pixels, kept in self.runs:
            if (low := max(start, columns.start)) < (high := min(stop, columns.stop)):
                store = self.pixels if pixels else self.floats
                shift = kept.start - columns.start
                part = store.reshape(-1, store.shape[2])[positions, low + shift : high + shift]
                yield part / _BYTE if pixels else part

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "PackedBoards":
        return replace(self, floats=change(self.floats), pixels=change(self.pixels))

    @staticmethod
    def chain(parts: Sequence["PackedBoards"]) -> "PackedBoards":
        floats, pixels = (np.concatenate([vars(part)[key] for part in parts]) for key in ("floats", "pixels"))
        return replace(parts[0], floats=floats, pixels=pixels)


def blank_boards(wiring: Wiring, shape: tuple[int, int]) -> Any:
    """Makes zeros [*shape, F], which are packed if the board has many pixels."""
    pixels = wiring.pixel_columns
    if np.count_nonzero(pixels) < WIDE:
        return np.zeros((*shape, wiring.width), np.float32)
    edges = [0, *(np.flatnonzero(np.diff(pixels)) + 1).tolist(), len(pixels)]
    runs = []
    used = [0, 0]
    for start, stop in pairwise(edges):
        packed = bool(pixels[start])
        runs.append((slice(start, stop), packed, slice(used[packed], used[packed] + stop - start)))
        used[packed] += stop - start
    return PackedBoards(tuple(runs), np.zeros((*shape, used[0]), np.float32), np.zeros((*shape, used[1]), np.uint8))


def rows_of(array: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Picks flat positions from the [T, N] axes."""
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:]).take(positions, axis=0)


def columns_of(boards: Any, columns: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Picks columns and flat positions, in time proportional to the number of columns, not the board's width."""
    length, envs, width = boards.shape
    if width <= _NARROW:  # whole rows are gathered far faster than parts of them
        return rows_of(boards, positions).take(columns, axis=1)
    if not len(columns):
        return np.zeros((len(positions), 0), np.float32)
    edges = [0, *(np.flatnonzero(columns[1:] != columns[:-1] + 1) + 1).tolist(), len(columns)]
    runs = [(columns[first], columns[after - 1] + 1) for first, after in pairwise(edges)]
    if isinstance(boards, PackedBoards):
        blocks = [part for start, stop in runs for part in boards.read(start, stop, positions)]
    else:
        blocks = [boards.reshape(length * envs, width)[positions, start:stop] for start, stop in runs]
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)


class Selection:
    """Serves as wide inputs [B, features], and leaves them on their boards until rows are taken."""

    def __init__(self, parts: Sequence[tuple[Any, np.ndarray, np.ndarray]]) -> None:
        self.parts = parts  # each with the arguments of `columns_of`
        self._starts = np.cumsum([0, *(len(positions) for _, _, positions in parts)])
        self.shape = int(self._starts[-1]), len(parts[0][1])

    @classmethod
    def join(cls, inputs: Sequence[Any]) -> "Selection":
        """Joins selections and arrays."""
        whole = lambda array: [(array[:, None], np.arange(array.shape[1]), np.arange(len(array)))]
        return cls([part for one in inputs for part in (one.parts if isinstance(one, cls) else whole(one))])

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return self.take(np.arange(len(self)))

    def take(self, rows: np.ndarray, axis: int = 0) -> np.ndarray:
        owner = self._starts.searchsorted(rows, side="right") - 1
        found = np.empty((len(rows), self.shape[1]), "f")
        for index in np.unique(owner).tolist():
            boards, columns, positions = self.parts[index]
            found[owner == index] = columns_of(boards, columns, positions[rows[owner == index] - self._starts[index]])
        return found


def select(boards: Any, columns: np.ndarray, positions: np.ndarray, lazily: bool = False) -> Any:
    """Returns `columns_of`, or a `Selection` in its place if the inputs are wide or it is asked to."""
    if lazily or len(columns) >= WIDE:
        return Selection([(boards, columns, positions)])
    return columns_of(boards, columns, positions)


def is_wide(inputs: Any) -> bool:
    """Says whether inputs are to be taken a portion at a time."""
    return isinstance(inputs, Selection) or inputs.shape[1] >= WIDE


def portions(inputs: Any, rows: np.ndarray) -> list[np.ndarray]:
    """Splits rows so that a model's activations stay small however wide the inputs are."""
    size = max(1, AT_ONCE // inputs.shape[1] if is_wide(inputs) else len(rows))
    return [rows[start : start + size] for start in range(0, max(1, len(rows)), size)]


def chunks(inputs: Any, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """Yields those rows of the inputs, or all, as arrays of a size that is safe to hold."""
    if rows is None and not is_wide(inputs):
        yield inputs
    else:
        yield from (
            inputs.take(part, axis=0) for part in portions(inputs, np.arange(len(inputs)) if rows is None else rows)
        )
