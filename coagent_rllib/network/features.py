"""Turns observations and outputs into the float32 columns that models read."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network import limits
from coagent_rllib.network.spaces import categories, leaves, reach

_SMALLEST_IMAGE = 5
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

    @cached_property
    def binary(self) -> bool:
        return set(self.sizes) == {2}

    @cached_property
    def width(self) -> int:
        if not self.sizes:
            return math.prod(self.shape)
        return len(self.sizes) if self.binary else sum(self.sizes)

    @property
    def image(self) -> bool:
        return self.observed and len(self.shape) == 3 and sorted(self.shape)[1] >= _SMALLEST_IMAGE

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
            out[:] = 2 * flat - 1
        elif self._rows is not None:
            out[:] = self._rows.take(flat[:, 0].astype(np.intp), axis=0)
        else:
            out[:] = 0
            out[np.arange(len(flat))[:, None], flat.astype(np.intp) + self.offsets] = 1


class Encoder:
    """Encodes batches of one observation space."""

    def __init__(self, space: Space) -> None:
        self._leaves: list[tuple[tuple[Any, ...], Segment, slice, np.ndarray | None, bool]] = []
        self.space, self.width = space, 0
        for path, leaf in leaves(space):
            start = None
            if (found := categories(leaf)) is not None:
                segment, start = Segment(sizes=tuple(found[0].tolist()), observed=True), found[1]
            elif isinstance(leaf, spaces.Box):
                segment = Segment(shape=leaf.shape, observed=True)
            else:
                where = f" under {'.'.join(map(str, path))!r}" if path else ""
                raise CoagentError(
                    f"the observation has a {type(leaf).__name__} space{where}, which no model can read. Give "
                    "coagents a view of the other parts, such as {key: image}, or wrap the env to turn it into numbers."
                )
            pixels = len(segment.shape) >= 2 and leaf.dtype == np.uint8
            self._leaves.append((path, segment, slice(self.width, self.width + segment.width), start, pixels))
            self.width += segment.width
        limits.require_within(self.width, limits.FEATURES, "observation features", "Wrap the env to shrink it.")
        self.segments = tuple(leaf[1] for leaf in self._leaves)

    def write(self, out: np.ndarray, batch: Any) -> None:
        for path, segment, columns, start, pixels in self._leaves:
            try:
                flat = np.asarray(reach(batch, path)).reshape(len(out), len(segment.sizes) or segment.width)
            except (ValueError, LookupError, TypeError):
                raise CoagentError(f"the observation {brief(batch)} does not fit the observation space.") from None
            if start is not None:
                flat = flat - start
                inside = (flat >= 0) & (flat < segment.sizes)
                if not inside.all():
                    found = (flat + start)[~inside][0]
                    raise CoagentError(f"the observation holds {found}, which is outside the observation space.")
            segment.write(out[:, columns], flat / np.float32(255) if pixels else flat)
