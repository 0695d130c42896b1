"""The model of one policy: from a coagent's encoded inputs to the logits of its output."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from coagent_rllib.errors import located
from coagent_rllib.learning.models.choosing import Step
from coagent_rllib.learning.models.distributions import distribution_of
from coagent_rllib.learning.models.layers.assembly import PerUnit, layers_for
from coagent_rllib.learning.models.layers.decoding import float_segments
from coagent_rllib.learning.models.layers.dense import Dense
from coagent_rllib.learning.models.layers.heads import Heads
from coagent_rllib.learning.models.layers.recurrent import Cell, Recurrent
from coagent_rllib.learning.models.layers.table import Table
from coagent_rllib.learning.models.layers.user_module import user_units
from coagent_rllib.learning.models.moments import ByteRange, preparation, standardiser_for
from coagent_rllib.learning.models.multiply_adds import multiply_adds
from coagent_rllib.learning.models.numpy.dense import on_one_row
from coagent_rllib.learning.models.numpy.passes import (
    Backward,
    Layout,
    Pass,
    add_gradient,
    device_of,
    numpy_form,
    through_torch,
)
from coagent_rllib.learning.models.options import ModelOptions
from coagent_rllib.learning.models.shapes import last_gain
from coagent_rllib.network.layout.blueprint import Blueprint
from coagent_rllib.network.layout.wiring import Wiring


class PolicyModel(nn.Module):
    """Maps (inputs, state) to (logits, state), whatever its kind.

    `forward` and `step` are the reference, in torch. Samplers call `sampling_step`, and losses `numpy_pass`. A row is
    the inputs, then any mask, and then any state.
    """

    def __init__(self, blueprint: Blueprint, options: ModelOptions) -> None:
        super().__init__()
        self.blueprint, self.options = blueprint, options
        self.distribution = distribution = distribution_of(blueprint.output)
        self.standardiser = (
            None if options.as_rllib else standardiser_for(blueprint.segments, options.normalize_observations)
        )
        kind, units = blueprint.model.kind, blueprint.units
        learns_spread = distribution.spreads > 0 and kind != "custom" and not options.as_rllib
        reader = blueprint.reading_its_mask() if options.as_rllib and blueprint.mask_width else blueprint
        self.read_width = reader.width  # the columns of a row that the body reads, but for any state
        shape = (units, distribution.spreads)
        start = options.initial_log_std
        start = math.log(1 / max(1, math.prod(shape))) / 2 if start is None else float(start)
        self.log_std = nn.Parameter(torch.full(shape, start)) if learns_spread else None
        self.logit_per_value = kind in ("tabular", "custom")
        self.body: nn.Module
        if kind == "tabular":
            self.body = Table(blueprint)
            if blueprint.model.logits is None:
                self._start_inside_bounds(self.body.logits.detach())
        elif kind == "custom":
            modules = user_units(blueprint, distribution.table_width)
            self.body = Recurrent(modules, blueprint) if blueprint.state_size else PerUnit(modules)
            if (space := modules[0].space) is not None:
                segments = float_segments(space, blueprint.segments)
                self.standardiser = standardiser_for(segments, options.normalize_observations)
            if isinstance(self.standardiser, ByteRange):  # the module scales its own bytes
                self.standardiser = None
        else:
            self.body = self._layers(reader)

    def _layers(self, blueprint: Blueprint) -> nn.Module:
        distribution, prior = self.distribution, blueprint.model.prior
        outputs = blueprint.heads * (distribution.width - (0 if self.log_std is None else distribution.spreads))
        gain = last_gain(blueprint)
        body: nn.Module
        if blueprint.state_size:
            cells = [Cell(blueprint, self.options, outputs, gain) for _ in range(blueprint.units)]
            body = Recurrent(cells, blueprint)
            last = [cell.head for cell in cells]
        else:
            body = layers_for(blueprint.model, self.options, blueprint.segments, outputs, blueprint.units, gain)
            last = [part for part in body.modules() if isinstance(part, Dense)]
            body = Heads(body, blueprint) if blueprint.head_inputs else body
        for dense in last:
            bias = dense.layers[-1].bias.detach()
            if prior:
                bias.view(-1, distribution.width)[:] = distribution.from_table(torch.tensor(prior).log())
            elif dense.outputs == outputs:
                self._start_inside_bounds(bias.view(-1, outputs // blueprint.heads))
        return body

    def _start_inside_bounds(self, logits: Tensor) -> None:
        """Moves the means of a Gaussian whose bounds would clip most of its first draws."""
        output = self.blueprint.output
        if spreads := self.distribution.spreads:
            first = self.distribution.width - 2 * spreads
            logits[..., first : first + spreads] += torch.from_numpy(
                (output.mixed.real if output.mixed else output).first_mean
            )

    def forward(self, rows: Tensor) -> Tensor:
        """Maps rows to logits [B, units, width]."""
        return self._of_prepared(self._prepared(rows))

    def step(self, inputs: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Does `forward` for inputs [B, features] and a state [B, units, size], and also returns the next state."""
        if not self.blueprint.state_size:
            return self(inputs), state
        prepared = self._prepared(torch.cat([inputs, state.flatten(1)], 1))
        results, state = self.body(prepared)
        return self._logits(results, prepared), state

    def sampling_step(self, one_row: bool = False) -> Step:
        """Returns `step` on NumPy arrays, valid until the weights next change. `one_row` promises batches of one."""
        read, width = self.read_width, self.blueprint.width
        to_logits = logits_from(self)
        prepare = preparation(self.standardiser)
        if isinstance(self.body, Recurrent):
            if (cell := numpy_form(self.body)) is None:
                return self._step_through_torch

            def step(inputs: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                results, state = cell.step(prepare(inputs[:, :read]), state)
                return to_logits(results, inputs[:, width:]), state

            return step
        if isinstance(self.body, Table) and not self.blueprint.mask_width:
            look_up = self.body.numpy_lookup(self.distribution.from_table)
            return lambda inputs, state: (to_logits(look_up(inputs), inputs), state)
        if one_row and isinstance(self.body, Dense) and (on_row := on_one_row(self.body, self.standardiser)):
            if self.blueprint.mask_width:
                return lambda inputs, state: (to_logits(on_row(inputs[:, :read]), inputs[:, width:]), state)
            if self.log_std is not None:
                return lambda inputs, state: (to_logits(on_row(inputs), inputs), state)
            return lambda inputs, state: (on_row(inputs), state)
        forward = self.numpy_pass()
        return lambda inputs, state: (forward(prepare(inputs))[0], state)

    def numpy_pass(self, learning: bool = False) -> Pass:
        """Maps standardised rows to logits and a backward, on NumPy arrays, until the weights next change."""
        body = numpy_form(self.body, learning)
        log_std = self.log_std
        if body is None:
            return through_torch(self._of_prepared, device_of(self), learning)
        if log_std is None and not self.blueprint.mask_width:
            return body
        to_logits = logits_from(self)
        read = None if self.blueprint.state_size else self.read_width
        mask = slice(self.blueprint.width, self.blueprint.width + self.blueprint.mask_width)

        def forward(prepared: np.ndarray, *layout: Layout) -> tuple[np.ndarray, Backward]:
            results, to_body = body(prepared[:, :read], *layout)

            def backward(gradient: np.ndarray) -> None:
                to_body(gradient[..., : results.shape[-1]])
                if log_std is not None:
                    add_gradient(log_std, gradient[..., results.shape[-1] :].sum(axis=0))

            return to_logits(results, prepared[:, mask]), backward

        return forward

    @torch.no_grad()
    def _step_through_torch(self, inputs: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits, after = self.step(*(torch.as_tensor(part, device=device_of(self)) for part in (inputs, state)))
        return logits.cpu().numpy(), after.cpu().numpy()

    def _prepared(self, rows: Tensor) -> Tensor:
        if self.standardiser is None:
            return rows
        return torch.cat([self.standardiser(rows[:, : self.blueprint.width]), rows[:, self.blueprint.width :]], 1)

    def _of_prepared(self, prepared: Tensor, layout: Layout | None = None) -> Tensor:
        if isinstance(self.body, Recurrent):
            return self._logits(self.body(prepared, layout)[0], prepared)
        inputs = prepared[:, : self.read_width] if self.blueprint.mask_width else prepared
        return self._logits(self.body(inputs), prepared)

    def _logits(self, results: Tensor, prepared: Tensor) -> Tensor:
        width, masked = self.blueprint.width, self.blueprint.mask_width
        logits = self.distribution.from_table(results) if self.logit_per_value else results
        if self.log_std is not None:
            logits = torch.cat([logits, self.log_std.expand(len(logits), -1, -1)], -1)
        return self.distribution.restrict(logits, prepared[:, width : width + masked]) if masked else logits

    def multiply_adds(self) -> float:
        return multiply_adds(self)

    def weights_of(self, unit: int) -> Iterator[Tensor]:
        """Yields views of one unit's parameters."""
        body = self.body.body if isinstance(self.body, Heads) else self.body
        body = body.units if isinstance(body, Recurrent) else body
        if isinstance(body, PerUnit):
            yield from (parameter.detach() for parameter in body[unit].parameters())
        for parameter in self.parameters(recurse=not isinstance(body, PerUnit)):
            yield parameter.detach().unflatten(0, (self.blueprint.units, -1))[unit]


def logits_from(model: PolicyModel) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Returns what makes logits of the results of a body's NumPy form and of the rows' masks."""
    if model.log_std is None:
        return model.distribution.restrict if model.blueprint.mask_width else lambda results, masks: results
    log_std = model.log_std.detach().cpu().numpy()

    def with_spread(means: np.ndarray, masks: np.ndarray) -> np.ndarray:
        logits = np.empty((*means.shape[:2], means.shape[2] + log_std.shape[1]), means.dtype)
        logits[..., : means.shape[2]] = means
        logits[..., means.shape[2] :] = log_std
        return logits

    return with_spread


def build_model(policy: str, blueprint: Blueprint, options: ModelOptions) -> PolicyModel:
    with located(label=f"coagent {policy!r}"):
        return PolicyModel(blueprint, options)


def build_models(wiring: Wiring, options: ModelOptions | None = None) -> dict[str, PolicyModel]:
    return {name: build_model(name, shape, options or ModelOptions()) for name, shape in wiring.blueprints.items()}
