"""A built-in model with fixed weights. It gives what `PolicyModel` gives, which the tests hold."""

from collections.abc import Mapping, Sequence

import numpy as np

from coagent_rllib.learning.models.choosing import Step
from coagent_rllib.learning.models.distributions import distribution_of
from coagent_rllib.learning.models.frozen.layers import Cell, Stack
from coagent_rllib.learning.models.frozen.one_row import one_row_pass
from coagent_rllib.learning.models.frozen.weights import Weights
from coagent_rllib.learning.models.options import ModelOptions
from coagent_rllib.learning.models.shapes import INPUT_LIMIT, last_gain
from coagent_rllib.network.layout.blueprint import Blueprint
from coagent_rllib.network.layout.features import Segment


class FrozenModel:
    """Takes the arrays of a `PolicyModel`'s state, or None for an untrained model."""

    def __init__(self, blueprint: Blueprint, options: ModelOptions, arrays: Mapping[str, np.ndarray] | None) -> None:
        self.blueprint, self.options = blueprint, options
        self.distribution = distribution = distribution_of(blueprint.output)
        weights = Weights(arrays)
        self._terms = None if options.as_rllib else _scaling(weights, blueprint.segments, options)
        self._log_std = None
        if distribution.spreads and not options.as_rllib:
            self._log_std = weights.take("log_std", (blueprint.units, distribution.spreads), 0.0)
        self._reader = blueprint.reading_its_mask() if options.as_rllib and blueprint.mask_width else blueprint
        self._table: np.ndarray | None = None
        self._stack: Stack | None = None
        self._cells: list[Cell] = []
        self._build(weights)
        weights.require_all_taken()
        self.arrays = weights.taken

    def _build(self, weights: Weights) -> None:
        blueprint, options, distribution = self._reader, self.options, self.distribution
        width = distribution.width - (0 if self._log_std is None else distribution.spreads)
        bias = self._first_bias()
        if blueprint.model.kind == "tabular":
            first = blueprint.first_logits.reshape(-1, *blueprint.table_shape)
            first = first + bias[:width] if distribution.spreads and blueprint.model.logits is None else first
            table = weights.take("body.logits", (blueprint.units, *blueprint.table_shape), first)
            self._table = distribution.from_table(table.reshape(len(table), -1, table.shape[-1])).swapaxes(0, 1)
            self._strides, self._offset = blueprint.numbering(range(len(blueprint.inputs)))
            return
        self._strides, self._offset = blueprint.numbering(blueprint.head_inputs)
        outputs = blueprint.heads * width
        start = last_gain(blueprint), bias[:width]
        if blueprint.state_size:
            keys = [f"body.units.{unit}." for unit in range(blueprint.units)]
            self._cells = [Cell(weights, key, blueprint, options, outputs, start) for key in keys]
        else:
            key = "body.body." if blueprint.head_inputs else "body."
            shape = blueprint.units, outputs
            self._stack = Stack(weights, key, blueprint.model, options, blueprint.segments, shape, start)

    def _first_bias(self) -> np.ndarray:
        """Returns an untrained model's logits: the prior's, or the means of a Gaussian inside its bounds."""
        distribution, output = self.distribution, self.blueprint.output
        if (prior := self.blueprint.model.prior) is not None:
            return distribution.from_table(np.log(prior))
        bias = np.zeros(distribution.width)
        if spreads := distribution.spreads:
            bias[-2 * spreads : -spreads] = (output.mixed.real if output.mixed else output).first_mean
        return bias

    def sampling_step(self, one_row: bool = False) -> Step:
        """Returns what maps inputs and a state to logits and the next state. `one_row` promises batches of one."""
        dense = self._stack and self._stack.plain
        if one_row and dense and not self.blueprint.head_inputs and (dense.units == 1 or not dense.activations):
            read = self._reader.width
            if on_row := one_row_pass(dense.layers, dense.activations, dense.units, self._terms):
                if self._log_std is None and not self.blueprint.mask_width:
                    return lambda inputs, state: (on_row(inputs), state)
                return lambda inputs, state: (self._logits(on_row(inputs[:, :read]), inputs), state)
        return self._step

    def _step(self, inputs: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        read = inputs[:, : self._reader.width]
        if self._terms is not None:
            shift, gain, limit = self._terms
            read = np.clip((read - shift) * gain, -limit, limit)
        if self._table is not None:
            return self._logits(self._table[self._numbers(read)], inputs), state
        if self._stack is not None:
            results = self._stack(read)
        else:
            found = [cell(read, state[:, unit]) for unit, cell in enumerate(self._cells)]
            results = np.concatenate([own for own, _ in found], axis=1)
            state = np.stack([after for _, after in found], axis=1)
        if self.blueprint.head_inputs:
            by_head = results.reshape(*results.shape[:2], self.blueprint.heads, -1)
            results = by_head[np.arange(len(read)), :, self._numbers(read).clip(0, self.blueprint.heads - 1)]
        return self._logits(results, inputs), state

    def _numbers(self, read: np.ndarray) -> np.ndarray:
        """Returns each row's place in the table, or its head."""
        return np.rint(read @ self._strides + self._offset).astype(np.intp)

    def _logits(self, results: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        if self._log_std is not None:
            logits = np.empty((*results.shape[:2], self.distribution.width), np.float32)
            logits[..., : results.shape[2]] = results
            logits[..., results.shape[2] :] = self._log_std
            return logits
        if self.blueprint.mask_width:
            return self.distribution.restrict(results, inputs[:, self.blueprint.width :])
        return results

    def multiply_adds(self) -> float:
        """Counts those of one unit, with one head."""
        parts: list[Stack | Cell] = [self._stack] if self._stack else [*self._cells]
        return sum(part.multiply_adds(self.blueprint.heads) for part in parts) / self.blueprint.units


def _scaling(weights: Weights, segments: Sequence[Segment], options: ModelOptions) -> list[np.ndarray] | None:
    """Returns the shift, gain and limit of each input, as the classes of `moments.py` work them out."""
    widths = [segment.width for segment in segments]
    if options.normalize_observations and any(segment.standardised for segment in segments):
        version = weights.take("standardiser.version", (1,), 1.0).item() if weights.has("standardiser.version") else 0
        chosen = np.repeat([s.standardised and (bool(version) or s.observed) for s in segments], widths)
        if not chosen.any():
            return None
        weights.take("standardiser.count", (1,), 0.0)
        shift = np.where(chosen, weights.take("standardiser.mean", chosen.shape, 0.0), 0)
        variance = weights.take("standardiser.variance", chosen.shape, 1.0) + (1e-12 if version else 1e-8)
        gain = np.where(chosen, 1 / np.sqrt(variance), 1)
    elif any(segment.pixels for segment in segments) and weights.has("standardiser.range"):
        frames = np.flatnonzero([segment.pixels for segment in segments])
        weights.take("standardiser.seen", frames.shape, 0.0)
        gains = np.ones(len(segments), np.float32)
        gains[frames] = 255 / weights.take("standardiser.range", frames.shape, 255.0)
        if (gains == 1).all():
            return None
        gain = np.repeat(gains, widths)
        shift = np.zeros_like(gain)
        chosen = gain > 1
    else:
        return None
    return [term.astype(np.float32) for term in (shift, gain, np.where(chosen, INPUT_LIMIT, np.inf))]
