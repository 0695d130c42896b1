"""What a coagent puts out.

Inside the library an output is a float32 array [..., components]: category numbers from 0, or the
raw Gaussian draw. `Output` converts between that and values of the coagent's space.
"""

from typing import Any

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network import limits
from coagent_rllib.network.features import Segment
from coagent_rllib.network.spaces import categories

_LARGEST = np.finfo(np.float32).max


class Output:
    def __init__(self, space: Space) -> None:
        self.space = space
        self.shape: tuple[int, ...] = space.shape or ()
        self.sizes: tuple[int, ...] = ()  # empty for a Box
        if (found := categories(space)) is not None:
            self.sizes = tuple(found[0].tolist())
            self.low, self.high = found[1], found[1] + found[0] - 1
        elif isinstance(space, spaces.Box) and space.low.dtype.kind == "f":
            self.low, self.high = space.low.ravel(), space.high.ravel()
        else:
            raise CoagentError(
                f"a coagent cannot put out {brief(space)}. Use a Discrete, MultiDiscrete, MultiBinary "
                "or floating-point Box space.",
                ("output",),
            )
        self.width = len(self.low)
        if not self.width:
            raise CoagentError(f"the output {brief(space)} is empty.", ("output",))
        if not self.sizes and ((self.low > _LARGEST) | (self.high < -_LARGEST)).any():
            raise CoagentError(f"the output {brief(space)} holds no float32 value. Move its bounds.", ("output",))
        self.features = sum(self.sizes) or self.width
        limits.require_within(self.features, limits.FEATURES, "output features", "Make it smaller.")

    def segment(self, units: int) -> Segment:
        return Segment(sizes=self.sizes * units) if self.sizes else Segment(shape=(units * self.width,))

    def seen(self, raw: np.ndarray) -> np.ndarray:
        """Clips raw outputs to what other coagents see."""
        return raw if self.sizes else np.minimum(np.maximum(raw, self.low), self.high)

    def natural(self, raw: np.ndarray) -> np.ndarray:
        """Converts raw outputs to values of the space."""
        flat = raw + self.low if self.sizes else self.seen(raw)
        return flat.astype(self.space.dtype).reshape(raw.shape[:-1] + self.shape)

    def raw(self, value: Any, key: str) -> np.ndarray:
        """Converts one value of the space to [components]. A Box's may lie outside it."""
        try:
            flat = np.asarray(value, np.float64).reshape(-1)
            flat = flat if len(flat) == self.width else np.broadcast_to(flat, (self.width,))
        except (TypeError, ValueError, OverflowError):
            flat = np.array([np.nan])
        if self.sizes:
            fits = all(
                v.is_integer() and 0 <= v < n for v, n in zip((flat - self.low).tolist(), self.sizes, strict=True)
            )
        else:
            fits = bool((np.abs(flat) <= _LARGEST).all())
        if not fits:
            raise CoagentError(f"{key} is {brief(value)}, which is not a value of {brief(self.space)}.", (key,))
        return (flat - self.low if self.sizes else flat).astype(np.float32)
