"""Turns observations and outputs into the float32 columns that models read."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.parsing import limits
from coagent_rllib.parsing.spaces import categories, leaves, reach

_SMALLEST_IMAGE = 5
_ONE = np.array(1, np.float32)  # which NumPy reads faster than Python's
_FEW_VALUES = 64


@dataclass(frozen=True)
class Segment:
    """A run of columns of one kind.

    Categorical components (`sizes`) are one-hot, or one column of -1 or 1 each if all are binary.
    Real ones keep their `shape`, so that a model can tell an image.
    """

    sizes: tuple[int, ...] = ()
    shape: tuple[int, ...] = ()
    observed: bool = False  # from the env, not from a coagent
    pixels: bool = False  # uint8 with two axes or more, and divided by 255
    unscaled: bool = False  # a coagent's real output, in units of its own

    @cached_property
    def binary(self) -> bool:
        return set(self.sizes) == {2}

    @cached_property
    def width(self) -> int:
        if not self.sizes:
            return math.prod(self.shape)
        return len(self.sizes) if self.binary else sum(self.sizes)

    @property
    def standardised(self) -> bool:
        """Whether `normalize_observations` applies to it."""
        return (self.observed or self.unscaled) and not self.sizes

    @property
    def image(self) -> bool:
        return self.observed and len(self.shape) == 3 and sorted(self.shape)[1] >= _SMALLEST_IMAGE

    @cached_property
    def limits(self) -> np.ndarray:
        return np.array(self.sizes)

    @cached_property
    def offsets(self) -> np.ndarray:
        """The first one-hot column of each component."""
        return np.cumsum((0, *self.sizes[:-1]))

    @cached_property
    def _rows(self) -> np.ndarray | None:
        """Each value's columns, for a single small component. Looking them up is faster than scattering ones."""
        return np.eye(self.width, dtype=np.float32) if len(self.sizes) == 1 and self.width <= _FEW_VALUES else None

    def write(self, out: np.ndarray, flat: np.ndarray) -> None:
        """Encodes `flat` [N, components] into `out` [N, width]. Categories count from 0."""
        if not self.sizes:
            out[:] = flat
        elif self.binary:
            out[:] = flat + flat - _ONE
        elif self._rows is not None:
            out[:] = self._rows.take(flat[:, 0].astype(np.intp), axis=0)
        else:
            out[:] = 0
            out[np.arange(len(flat))[:, None], flat.astype(np.intp) + self.offsets] = 1


def encode_steps(steps: np.ndarray) -> np.ndarray:
    """Encodes an age or a latency. The scale is fixed, since on a clock either may go far beyond those of training."""
    return np.log1p(steps) / 2


class _Run(NamedTuple):
    """Leaves in a row that are encoded alike, and so at once."""

    paths: list[tuple[Any, ...]]
    segment: Segment  # of all together
    columns: slice
    start: np.ndarray | None  # each component's first value, if they are categories


class Encoder:
    """Encodes batches of one observation space. `places` holds the columns under each path of keys."""

    def __init__(self, space: Space) -> None:
        self.space, self.width = space, 0
        self.places: dict[tuple[Any, ...], slice] = {}
        found = [(path, *_segment_of(path, leaf)) for path, leaf in leaves(space)]
        self.segments = tuple(segment for _, segment, _ in found)
        total = sum(segment.width for segment in self.segments)
        limits.require_within(total, limits.FEATURES, "observation features", "Wrap the env to shrink it.")
        self._runs = []
        for (one, start), alike in groupby(found, lambda leaf: leaf[1:]):
            paths = [path for path, _, _ in alike]
            first = self.width
            for path in paths:
                for above in (path[:depth] for depth in range(len(path) + 1)):
                    self.places[above] = slice(
                        self.places.get(above, slice(self.width, 0)).start, self.width + one.width
                    )
                self.width += one.width
            together = Segment(one.sizes * len(paths), (self.width - first,), pixels=one.pixels)
            self._runs.append(
                _Run(paths, together, slice(first, self.width), np.tile(start, len(paths)) if start else None)
            )

    def write(self, out: np.ndarray, batch: Any) -> None:
        for paths, segment, columns, start in self._runs:
            try:
                if len(paths) == 1:
                    flat = np.asarray(reach(batch, paths[0]))
                else:
                    flat = np.concatenate([np.asarray(reach(batch, path)).reshape(len(out), -1) for path in paths], 1)
                flat = flat.reshape(len(out), len(segment.sizes) or segment.width)
            except (ValueError, LookupError, TypeError):
                raise CoagentError(f"the observation {brief(batch)} does not fit the observation space.") from None
            if start is not None:
                flat = flat - start
                inside = (flat >= 0) & (flat < segment.limits)
                if not inside.all():
                    found = (flat + start)[~inside][0]
                    raise CoagentError(f"the observation holds {found}, which is outside the observation space.")
            segment.write(out[:, columns], flat / np.float32(255) if segment.pixels else flat)


def _segment_of(path: tuple[Any, ...], leaf: Space) -> tuple[Segment, tuple[int, ...]]:
    """Returns a leaf's segment, and the first value of each component if they are categories."""
    if (found := categories(leaf)) is not None:
        return Segment(sizes=tuple(found[0].tolist()), observed=True), tuple(found[1].tolist())
    if isinstance(leaf, spaces.Box):
        return Segment(shape=leaf.shape, observed=True, pixels=len(leaf.shape) >= 2 and leaf.dtype == np.uint8), ()
    where = f" under {'.'.join(map(str, path))!r}" if path else ""
    raise CoagentError(
        f"the observation has a {type(leaf).__name__} space{where}, which no model can read. Give "
        "coagents a view of the other parts, such as {key: image}, or wrap the env to turn it into numbers."
    )
