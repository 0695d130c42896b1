"""The model of one policy: from a coagent's encoded inputs to the logits of its output."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from coagent_rllib.engine.stepper import Chooser
from coagent_rllib.errors import located
from coagent_rllib.learning.models.distributions import distribution_of
from coagent_rllib.learning.models.layers.assembly import PerUnit, layers_for
from coagent_rllib.learning.models.layers.decoding import float_segments
from coagent_rllib.learning.models.layers.dense import Dense
from coagent_rllib.learning.models.layers.heads import Heads
from coagent_rllib.learning.models.layers.recurrent import Cell, Layout, Recurrent
from coagent_rllib.learning.models.layers.table import Table
from coagent_rllib.learning.models.layers.user_module import user_units
from coagent_rllib.learning.models.moments import ByteRange, preparation, standardiser_for
from coagent_rllib.learning.models.numpy.cells import NumpyRecurrent, has_numpy_cell
from coagent_rllib.learning.models.numpy.dense import NumpyDense, has_numpy_form, on_one_row
from coagent_rllib.learning.models.numpy.passes import Backward, Pass, add_gradient, device_of, through_torch
from coagent_rllib.learning.models.options import ModelOptions
from coagent_rllib.network.layout.blueprint import Blueprint
from coagent_rllib.network.layout.wiring import Node, Wiring

_LAST_GAIN = 0.01  # policies start close to uniform


class PolicyModel(nn.Module):
    """Maps (inputs, state) to (logits, state), whatever its kind: `step` in torch, `sampling_step` in NumPy.

    All other methods take rows, in which any mask and then any state follow the inputs.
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
        shape, start = (units, distribution.spreads), options.initial_log_std
        start = math.log(1 / max(1, math.prod(shape))) / 2 if start is None else float(start)
        self.log_std = nn.Parameter(torch.full(shape, start)) if learns_spread else None
        self.logit_per_value = kind in ("tabular", "custom")
        self.body: nn.Module
        if kind == "tabular":
            self.body = Table(blueprint)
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
        gain = 0 if prior else _LAST_GAIN
        body: nn.Module
        if blueprint.state_size:
            cells = [Cell(blueprint, self.options, outputs, gain) for _ in range(blueprint.units)]
            body, last = Recurrent(cells, blueprint), [cell.head for cell in cells]
        else:
            body = layers_for(blueprint.model, self.options, blueprint.segments, outputs, blueprint.units, gain)
            last = [part for part in body.modules() if isinstance(part, Dense)]
            body = Heads(body, blueprint) if blueprint.head_inputs else body
        for dense in last if prior else ():
            bias = dense.layers[-1].bias.detach().view(-1, distribution.width)
            bias[:] = distribution.from_table(torch.tensor(prior).log())
        return body

    def step(self, inputs: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Maps [B, features] and [B, units, size] to logits [B, units, width] and the next state."""
        if not self.blueprint.state_size:
            return self(inputs), state
        prepared = self._prepared(torch.cat([inputs, state.flatten(1)], 1))
        results, state = self.body(prepared)
        return self._logits(results, prepared), state

    def sampling_step(self, one_row: bool = False) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        if not isinstance(self.body, Recurrent):
            logits_of = self.snapshot(one_row)
            return lambda inputs, state: (logits_of(inputs), state)
        if not has_numpy_cell(self.body):
            return self._step_through_torch
        fast, prepare = NumpyRecurrent(self.body), preparation(self.standardiser)
        read, width = self.read_width, self.blueprint.width

        def step(inputs: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            results, state = fast.step(prepare(inputs[:, :read]), state)
            return self.completed(results, inputs[:, width:]), state

        return step

    @torch.no_grad()
    def _step_through_torch(self, inputs: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits, after = self.step(*(torch.as_tensor(part, device=device_of(self)) for part in (inputs, state)))
        return logits.cpu().numpy(), after.cpu().numpy()

    def forward(self, rows: Tensor) -> Tensor:
        return self._of_prepared(self._prepared(rows))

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

    def numpy_pass(self, learning: bool = False) -> Pass:
        """Maps standardised inputs to logits, on NumPy arrays, until the weights next change."""
        width, log_std, body = self.blueprint.width, self.log_std, self._numpy_form(learning)
        if body is None:
            return through_torch(self._of_prepared, device_of(self), learning)
        read = None if self.blueprint.state_size else self.read_width
        mask = slice(width, width + self.blueprint.mask_width)

        def masked(prepared: np.ndarray, *layout: Layout) -> tuple[np.ndarray, Backward]:
            logits, backward = body(prepared[:, :read], *layout)
            return self.distribution.restrict(logits, prepared[:, mask]), backward

        if log_std is None:
            return masked if self.blueprint.mask_width else body
        spread = log_std.detach().numpy()

        def with_spread(prepared: np.ndarray, *layout: Layout) -> tuple[np.ndarray, Backward]:
            means, to_body = body(prepared, *layout)

            def backward(gradient: np.ndarray) -> None:
                to_body(gradient[..., : means.shape[-1]])
                add_gradient(log_std, gradient[..., means.shape[-1] :].sum(axis=0))

            return _with_spread(means, spread), backward

        return with_spread

    def _numpy_form(self, learning: bool) -> Pass | None:
        if isinstance(self.body, Recurrent):
            return NumpyRecurrent(self.body, learning) if has_numpy_cell(self.body) else None
        if isinstance(self.body, Heads):
            return self.body.numpy_form(learning) if has_numpy_form(self.body.body) else None
        return NumpyDense(self.body, learning) if has_numpy_form(self.body) else None

    def completed(self, results: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """Makes logits of what a fast form gave."""
        if self.log_std is not None:
            return _with_spread(results, self.log_std.detach().numpy())
        return self.distribution.restrict(results, masks) if self.blueprint.mask_width else results

    def snapshot(self, one_row: bool = False) -> Callable[[np.ndarray], np.ndarray]:
        """Returns `forward` on NumPy arrays, valid until the weights next change. `one_row` promises batches of one."""
        if isinstance(self.body, Table) and not self.blueprint.mask_width:
            return self.body.snapshot(self.distribution.from_table)
        results = on_one_row(self.body, self.standardiser) if one_row and has_numpy_form(self.body) else None
        if results is None:
            forward, prepare = self.numpy_pass(), preparation(self.standardiser)
            return lambda inputs: forward(prepare(inputs))[0]
        if self.log_std is not None:
            spread = self.log_std.detach().numpy()
            return lambda inputs: _with_spread(results(inputs), spread)
        if not self.blueprint.mask_width:
            return results
        read, width = self.read_width, self.blueprint.width
        return lambda inputs: self.distribution.restrict(results(inputs[:, :read]), inputs[:, width:])

    def weights_of(self, unit: int) -> Iterator[Tensor]:
        """Yields views of one unit's parameters."""
        body = self.body.body if isinstance(self.body, Heads) else self.body
        body = body.units if isinstance(body, Recurrent) else body
        if isinstance(body, PerUnit):
            yield from (parameter.detach() for parameter in body[unit].parameters())
        for parameter in self.parameters(recurse=not isinstance(body, PerUnit)):
            yield parameter.detach().unflatten(0, (self.blueprint.units, -1))[unit]


def _with_spread(means: np.ndarray, log_std: np.ndarray) -> np.ndarray:
    logits = np.empty((*means.shape[:2], means.shape[2] + log_std.shape[1]), means.dtype)
    logits[..., : means.shape[2]], logits[..., means.shape[2] :] = means, log_std
    return logits


def build_model(policy: str, blueprint: Blueprint, options: ModelOptions) -> PolicyModel:
    with located(label=f"coagent {policy!r}"):
        return PolicyModel(blueprint, options)


def build_models(wiring: Wiring, options: ModelOptions | None = None) -> dict[str, PolicyModel]:
    return {name: build_model(name, shape, options or ModelOptions()) for name, shape in wiring.blueprints.items()}


def chooser(
    models: Mapping[str, PolicyModel],
    rng: np.random.Generator | None,
    one_row: bool = False,
    note: Callable[[Node, np.ndarray, np.ndarray | slice], None] | None = None,
) -> Chooser:
    """Draws outputs from the models' present weights. Without `rng` it takes the most likely ones.

    `note` is shown the logits behind each draw.
    """
    parts: dict[str, Any] = {}
    for name, model in models.items():  # one without a state is spared the call that would hand it on
        step = model.sampling_step(one_row) if model.blueprint.state_size else model.snapshot(one_row)
        parts[name] = step, model.distribution.draw

    def choose(
        node: Node, inputs: np.ndarray, state: np.ndarray, rows: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        step, draw = parts[node.policy]
        logits, state = step(inputs, state) if state.size else (step(inputs), state)
        if note is not None:
            note(node, logits, rows)
        return draw(logits, rng), state

    return choose
