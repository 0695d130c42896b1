"""What a coagent puts out.

Inside the library an output is a float32 array [..., components]: category numbers from 0, or the
raw Gaussian draw. Only a function's may be float64. `Output` converts between that and values of the coagent's space.
A *mixed* output, a Tuple or a Dict, has the components of all its leaves in their order.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.layout.features import Segment
from coagent_rllib.parsing import limits
from coagent_rllib.parsing.spaces import assemble, categories, leaves, reach

_LARGEST = np.finfo(np.float32).max
_NO_BOUND = 2**31 - 1  # an integer Box has its type's last value in place of infinity


def uniform(numbers: np.ndarray) -> np.ndarray:
    """Returns one number for float32 components that are all alike. NumPy takes twice as long to broadcast a row."""
    return numbers[0, ...] if numbers.dtype == np.float32 and (numbers == numbers[0]).all() else numbers


class Output:
    mixed: "Mixed | None" = None
    whole = False  # whether it is a Box of integers, to which a Gaussian's draw is rounded

    def __init__(self, space: Space) -> None:
        self.space = space
        self.shape: tuple[int, ...] = space.shape or ()
        self.sizes: tuple[int, ...] = ()  # empty unless all components are categories
        if (found := categories(space)) is not None:
            self.sizes = tuple(found[0].tolist())
            self.low = found[1]
            self.high = found[1] + found[0] - 1
        elif isinstance(space, spaces.Box) and space.low.dtype.kind == "f":
            self.low, self.high = space.low.ravel(), space.high.ravel()
        elif isinstance(space, spaces.Box):
            self.whole = True
            low, high = space.low.ravel().astype(np.float64), space.high.ravel().astype(np.float64)
            self.low = np.where(low > -_NO_BOUND, low, -np.inf)
            self.high = np.where(high < _NO_BOUND, high, np.inf)
        elif (
            isinstance(space, spaces.Tuple | spaces.Dict)
            and len({categories(part) is None for _, part in leaves(space)}) == 2
        ):
            self.mixed = Mixed(space)
            self.low, self.high = self.mixed.low, self.mixed.high
        else:
            raise CoagentError(
                f"a coagent cannot put out {brief(space)}. Use a Discrete, MultiDiscrete, MultiBinary or "
                "Box space, or a Tuple or Dict that has both discrete and continuous parts.",
                ("output",),
            )
        self.width = len(self.low)
        if not self.width:
            raise CoagentError(f"the output {brief(space)} is empty.", ("output",))
        if not self.sizes and ((self.low > _LARGEST) | (self.high < -_LARGEST)).any():
            raise CoagentError(f"the output {brief(space)} holds no float32 value. Move its bounds.", ("output",))
        self.features = self.mixed.features if self.mixed else sum(self.sizes) or self.width
        limits.require_within(self.features, limits.FEATURES, "output features", "Make it smaller.")

    def segment(self, units: int) -> Segment:
        return Segment(sizes=self.sizes * units) if self.sizes else Segment(shape=(units * self.width,))

    def segments(self, units: int) -> tuple[Segment, ...]:
        """Says how other coagents read it: a mixed output as its categories, and then its real components."""
        return tuple(
            part.segment(units) for part in ((self.mixed.discrete, self.mixed.real) if self.mixed else (self,))
        )

    def encode(self, out: np.ndarray, raw: np.ndarray) -> None:
        """Writes raw outputs [N, units, components] into `out`, as `segments` says."""
        if self.mixed:
            width = self.segments(raw.shape[1])[0].width
            self.mixed.discrete.encode(out[:, :width], raw[..., self.mixed.is_discrete])
            self.mixed.real.encode(out[:, width:], raw[..., ~self.mixed.is_discrete])
        else:
            if (units := raw.shape[1]) not in self._segments:
                self._segments[units] = self.segment(units)
            self._segments[units].write(out, self.seen(raw).reshape(len(raw), -1))

    @cached_property
    def _segments(self) -> dict[int, Segment]:
        return {}

    def seen(self, raw: np.ndarray) -> np.ndarray:
        """Clips raw outputs, and perhaps rounds them, to what other coagents see."""
        if self.sizes:
            return raw
        clipped = np.minimum(np.maximum(raw, self._bounds[0]), self._bounds[1])
        return np.rint(clipped) if self.whole else clipped

    @cached_property
    def drawn_space(self) -> Space:
        """The space for a model of another library, which would refuse a Box of integers."""
        if not self.whole:
            return self.space
        low, high = (bound.astype(np.float32).reshape(self.shape) for bound in (self.low, self.high))
        return spaces.Box(low, high)

    @cached_property
    def first_mean(self) -> np.ndarray:
        """Where an untrained Gaussian lies, in units of `scale`: at 0, or 1 inside a single bound that excludes 0."""
        from_low = (self.low >= 0) & (self.high >= 1e30)
        from_high = (self.high <= 0) & (self.low <= -1e30)
        return np.where(from_low, self.low + 1, np.where(from_high, self.high - 1, 0)).astype(np.float32)

    @property
    def has_unit_scale(self) -> bool:
        """Whether an untrained Gaussian's draws are of about the size that a model reads best."""
        centre, radius = self.scale
        return bool(((np.abs(centre + self.first_mean) + radius <= 10) & (radius >= 0.1)).all())

    @cached_property
    def _counts_from_low(self) -> bool:
        return bool(self.sizes and self.low.any())

    @cached_property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return uniform(self.low), uniform(self.high)

    @cached_property
    def bounded(self) -> np.ndarray:
        """Whether each component of a Box has both bounds."""
        return (self.low > -1e30) & (self.high < 1e30) & (self.low < self.high)

    @cached_property
    def scale(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and radius that map -1 and 1 to a Box's bounds. They leave an unbounded component as it is."""
        low = np.where(self.bounded, self.low, -1)
        high = np.where(self.bounded, self.high, 1)
        return ((high + low) / 2).astype(np.float32), ((high - low) / 2).astype(np.float32)

    def natural(self, raw: np.ndarray) -> Any:
        """Converts raw outputs to values of the space."""
        if self.mixed:
            return assemble(self.space, (leaf.natural(raw[..., place]) for _, leaf, place in self.mixed.leaves))
        flat = raw + self.low if self._counts_from_low else self.seen(raw)
        return flat.astype(self.space.dtype).reshape(raw.shape[:-1] + self.shape)

    def raw(self, value: Any, key: str, dtype: type = np.float32) -> np.ndarray:
        """Converts one value of the space to [components]. A Box's may lie outside it."""
        if self.mixed:
            return self.mixed.raw(value, key, dtype)
        try:
            flat = np.asarray(value, np.float64).reshape(-1)
            flat = flat if len(flat) == self.width else np.broadcast_to(flat, (self.width,))
        except (TypeError, ValueError, OverflowError):
            flat = np.array([np.nan])
        if self.sizes:
            flat = flat - self.low
            fits = all(v.is_integer() and 0 <= v < n for v, n in zip(flat.tolist(), self.sizes, strict=True))
        else:
            fits = bool((np.abs(flat) <= _LARGEST).all())
        if not fits:
            raise CoagentError(f"{key} is {brief(value)}, which is not a value of {brief(self.space)}.", (key,))
        return flat.astype(dtype)


class Mixed:
    """The parts of a mixed output. `discrete` and `real` stand for all its components of either kind."""

    low: np.ndarray
    high: np.ndarray
    features: int

    def __init__(self, space: Space) -> None:
        self.space = space
        self.leaves = list[tuple[tuple[Any, ...], Output, slice]]()
        width = 0
        for path, part in leaves(space):
            leaf = Output(part)
            self.leaves.append((path, leaf, slice(width, width := width + leaf.width)))
        parts = [leaf for _, leaf, _ in self.leaves]
        self.is_discrete = np.concatenate([[bool(leaf.sizes)] * leaf.width for leaf in parts])
        self.low, self.high = (
            np.concatenate(
                [(vars(leaf)[end] - leaf.low).astype(np.float32) if leaf.sizes else vars(leaf)[end] for leaf in parts]
            )
            for end in ("low", "high")
        )
        self.discrete = Output(spaces.MultiDiscrete([size for leaf in parts for size in leaf.sizes]))
        self.real = Output(
            spaces.Box(self.low[~self.is_discrete], self.high[~self.is_discrete], dtype=self.low.dtype.type)
        )
        self.features = self.discrete.features + self.real.features

    def raw(self, value: Any, key: str, dtype: type) -> np.ndarray:
        """Converts a nested value, or a flat array of components whose categories count from 0."""
        try:
            if isinstance(value, Mapping | tuple) or (isinstance(value, list) and not all(map(np.isscalar, value))):
                return np.concatenate([leaf.raw(reach(value, path), key, dtype) for path, leaf, _ in self.leaves])
            flat: np.ndarray = np.broadcast_to(np.asarray(value, dtype).reshape(-1), self.is_discrete.shape).copy()
            self.discrete.raw(flat[self.is_discrete], key), self.real.raw(flat[~self.is_discrete], key)
            return flat
        except (LookupError, TypeError, ValueError):
            raise CoagentError(
                f"{key} is {brief(value)}, which is not a value of {brief(self.space)}.", (key,)
            ) from None
