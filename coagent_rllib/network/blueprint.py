"""The shape of one policy: all that is needed to build its model."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from coagent_rllib.errors import CoagentError
from coagent_rllib.network import limits
from coagent_rllib.network.features import Segment
from coagent_rllib.network.model import Model
from coagent_rllib.network.outputs import Output

DEFAULT_HIDDEN = (64, 64)


@dataclass(frozen=True, eq=False)
class Blueprint:
    inputs: tuple[tuple[Segment, ...], ...]  # the segments of each input, in order
    output: Output
    units: int
    model: Model
    mask_width: int = 0  # columns of its mask, unit by unit, that follow the inputs

    @cached_property
    def segments(self) -> tuple[Segment, ...]:
        return tuple(segment for source in self.inputs for segment in source)

    @cached_property
    def width(self) -> int:
        return sum(segment.width for segment in self.segments)

    @property
    def table_shape(self) -> tuple[int, ...]:
        """(size of each input..., outputs), for one unit of a tabular model."""
        sizes = (math.prod(size for segment in source for size in segment.sizes) for source in self.inputs)
        return (*sizes, self.output.features)

    def parameter_bound(self) -> int:
        """About how many parameters the model has, known without building it."""
        if self.model.kind == "tabular":
            count = self.units * self.output.features
            for segment in self.segments:
                for size in segment.sizes:
                    count = min(count * size, 10**18)  # a large population would make a number of endless digits
            return count
        hidden = DEFAULT_HIDDEN if self.model.hidden is None else self.model.hidden
        widths = (self.width, *(hidden if self.model.kind == "mlp" else ()), self.output.features)
        return self.units * sum((before + 1) * after for before, after in pairwise(widths))

    def check_table(self) -> None:
        limits.require_within(self.parameter_bound(), limits.TABLE, "table entries", "Use the linear or mlp model.")
        limits.require_within(len(self.inputs) + 2, limits.DIMENSIONS, "table dimensions", "Give it fewer inputs.")
        logits, shape = self.model.logits, self.table_shape
        if logits is not None and logits.shape not in (shape, (self.units, *shape), (math.prod(shape),)):
            raise CoagentError(
                f"logits has the shape {logits.shape}, but the table has {shape}: the size of each input, "
                "then the number of outputs.",
                ("model", "logits"),
            )

    def __deepcopy__(self, memo: object) -> "Blueprint":
        return self
