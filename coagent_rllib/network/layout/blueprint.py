"""The shape of one policy: all that is needed to build its model."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from gymnasium import Space

from coagent_rllib.errors import CoagentError
from coagent_rllib.network.layout.features import Segment
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.model import GATES, Model
from coagent_rllib.network.user_module import user_state_size
from coagent_rllib.parsing import limits

DEFAULT_HIDDEN = (64, 64)
DEFAULT_ENCODER, DEFAULT_CELL = (64,), 64  # of a recurrent model


@dataclass(frozen=True, eq=False)
class Blueprint:
    inputs: tuple[tuple[Segment, ...], ...]  # the segments of each input, in order
    output: Output
    units: int
    model: Model
    mask_width: int = 0  # columns of its mask, unit by unit, that follow the inputs
    head_inputs: tuple[int, ...] = ()  # the positions of the inputs whose values choose the last layer
    input_space: Space | None = None  # of its input, if it has one alone that is the observation or a view
    corrects: bool = False  # whether it adds to another coagent, and so must start at exactly 0

    @cached_property
    def segments(self) -> tuple[Segment, ...]:
        return tuple(segment for source in self.inputs for segment in source)

    @cached_property
    def width(self) -> int:
        return sum(segment.width for segment in self.segments)

    @property
    def heads(self) -> int:
        return math.prod(size for index in self.head_inputs for s in self.inputs[index] for size in s.sizes)

    @property
    def first_logits(self) -> np.ndarray:
        """The logits of a table before training, in any shape that `check_table` lets through."""
        if self.model.prior is not None:
            return np.broadcast_to(np.log(self.model.prior), self.table_shape)
        return np.zeros(self.table_shape) if self.model.logits is None else self.model.logits

    @property
    def cell(self) -> int:
        return self.model.cell or DEFAULT_CELL

    @cached_property
    def state_size(self) -> int:
        """The numbers that each unit remembers between its executions."""
        if self.model.kind == "custom":
            return user_state_size(self.model.custom, self.width, self.input_space, self.output.drawn_space)
        return {"gru": 1, "lstm": 2}.get(self.model.kind, 0) * self.cell

    @property
    def state_shown(self) -> np.ndarray:
        """The entries of the units' states that a critic reads. An LSTM's memory has no bound, and is left out."""
        entries = np.arange(self.units * self.state_size).reshape(self.units, -1)
        return entries[:, : self.cell if self.model.kind in GATES else None].ravel()

    @property
    def state_segments(self) -> tuple[Segment, ...]:
        return (Segment(shape=self.state_shown.shape),) if self.state_size else ()

    @property
    def row_width(self) -> int:
        """The width of what a model reads: the inputs, then any mask, then any state."""
        return self.width + self.mask_width + self.units * self.state_size

    def reading_its_mask(self) -> "Blueprint":
        """Returns the shape of a model that takes the mask's columns as one more input."""
        return replace(self, inputs=(*self.inputs, (Segment(shape=(self.mask_width,)),)), mask_width=0)

    def initial_state(self, rows: int) -> np.ndarray:
        """Returns the model's state [rows, units, size] at an episode's start."""
        return np.zeros((rows, self.units, self.state_size), np.float32)

    def numbering(self, inputs: Collection[int]) -> tuple[np.ndarray, float]:
        """Returns strides and an offset that turn encoded columns into the row-major number of those discrete inputs.

        The number is linear in them: a one-hot column adds its value times the stride, and one of -1 or 1 none or one.
        """
        stride = math.prod(size for index in inputs for segment in self.inputs[index] for size in segment.sizes)
        strides = list[float]()
        offset = 0.0
        for index, source in enumerate(self.inputs):
            for segment in source:
                if index not in inputs:
                    strides += [0.0] * segment.width
                    continue
                for size in segment.sizes:
                    stride //= size
                    strides += [stride / 2] if segment.binary else [value * float(stride) for value in range(size)]
                    offset += stride / 2 if segment.binary else 0
        return np.array(strides, np.float32), offset

    @property
    def table_shape(self) -> tuple[int, ...]:
        """The shape of one unit's table: (size of each input..., outputs)."""
        sizes = (math.prod(size for segment in source for size in segment.sizes) for source in self.inputs)
        return (*sizes, self.output.features)

    def parameter_bound(self) -> int:
        """Estimates how many parameters the model has, without building it."""
        if self.model.kind == "tabular":
            count = self.units * self.output.features
            for segment in self.segments:
                for size in segment.sizes:
                    count = min(count * size, 10**18)  # a large population would make a number of endless digits
            return count
        if gates := GATES.get(self.model.kind, 0) * self.cell:
            sizes = (self.width, *(DEFAULT_ENCODER if self.model.hidden is None else self.model.hidden), gates)
            around = sum((before + 1) * after for before, after in pairwise(sizes))
            return self.units * (around + self.cell * (gates + self.heads * self.output.features))
        hidden = DEFAULT_HIDDEN if self.model.hidden is None else self.model.hidden
        widths = (self.width, *(hidden if self.model.kind == "mlp" else ()), self.heads * self.output.features)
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
