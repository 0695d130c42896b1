"""The forms that a coagent's output takes on its way from the model to its readers.

A model or a function *gives* an output, and readers see the value that *shows*. The two differ for a chunk, which holds
a value for each of several steps, and for a correction, which is added to another coagent's value.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.coagent import DEFAULT_SCALE, CheckedCoagent
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.network import Network
from coagent_rllib.network.sections import about
from coagent_rllib.parsing import limits


@dataclass(frozen=True, eq=False)
class Forms:
    coagent: CheckedCoagent
    shown: Output
    dtype: type[np.floating]  # of its raw values: float64 where float32 would round what a function returns

    @cached_property
    def single(self) -> Output:
        """What it gives for one step. A correction lies from -1 to 1."""
        return self.shown if self.coagent.adds_to is None else Output(spaces.Box(-1, 1, self.shown.shape))

    @cached_property
    def ahead(self) -> Output:
        """A value for each step of a chunk, on a first axis."""
        chunk = self.coagent.chunk
        limits.require_within(chunk * self.single.features, limits.FEATURES, "features in a chunk", "Shorten it.")
        return Output(stacked(self.single.space, chunk))

    @property
    def given(self) -> Output:
        return self.ahead if self.coagent.chunk > 1 else self.single

    @cached_property
    def by_step(self) -> np.ndarray:
        """Lists the components [chunk, width] of `ahead` that belong to each step."""
        chunk = self.coagent.chunk
        mixed = self.single.mixed
        parts = [place for _, _, place in mixed.leaves] if mixed else [slice(0, self.single.width)]
        return np.hstack([np.arange(chunk * part.start, chunk * part.stop).reshape(chunk, -1) for part in parts])

    @cached_property
    def reach(self) -> np.ndarray:
        """How far a correction of 1 moves each component."""
        return ((self.coagent.scale or DEFAULT_SCALE) * self.shown.scale[1]).astype(self.dtype)


def forms_of(network: Network, acting: Mapping[str, Output]) -> dict[str, Forms]:
    """Works out every coagent's forms. One without an output takes that of the coagent which adds to it."""
    coagents = network.coagents
    shown = {name: Output(c.output) for name, c in coagents.items() if c.output is not None} | dict(acting)
    for name in reversed(network.order):
        if (base := coagents[name].adds_to) is not None:
            with about(name):
                _check_correction(shown[name], base, shown.setdefault(base, shown[name]))
    forms: dict[str, Forms] = {}
    for name in network.order:
        coagent = coagents[name]
        exact = not coagent.learns and shown[name].low.dtype == np.float64
        if coagent.adds_to is not None and forms[coagent.adds_to].dtype is np.float64:
            exact = True
        forms[name] = Forms(coagent, shown[name], np.float64 if exact else np.float32)
    return forms


def _check_correction(own: Output, base: str, theirs: Output) -> None:
    if own.sizes or own.mixed:
        raise CoagentError(
            f"adds_to needs a Box output, but this one is {brief(own.space)}. Let it read {base!r} instead.",
            ("adds_to",),
        )
    if theirs.sizes or theirs.mixed or theirs.width != own.width:
        raise CoagentError(
            f"it puts out {brief(own.space)}, and cannot add that to {base!r}, which puts out {brief(theirs.space)}. "
            f"Leave the output of {base!r} out, to take this one.",
            ("adds_to",),
        )


def stacked(space: Space, count: int) -> Space:
    """Returns the space of `count` values, whose arrays have them on a first axis."""
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, stacked(part, count)) for key, part in space.spaces.items()])
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple([stacked(part, count) for part in space.spaces])
    if isinstance(space, spaces.MultiBinary):
        return spaces.MultiBinary((count, *space.shape))
    if isinstance(space, spaces.Box):
        return spaces.Box(np.stack([space.low] * count), np.stack([space.high] * count), dtype=space.low.dtype.type)
    assert isinstance(space, spaces.Discrete | spaces.MultiDiscrete)
    sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
    return spaces.MultiDiscrete(np.stack([sizes] * count), start=np.stack([space.start] * count))
