"""The model of one policy: from a coagent's encoded inputs to the scores of its output."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from coagent_rllib.errors import located
from coagent_rllib.learning.models.custom import Custom
from coagent_rllib.learning.models.dense import Dense
from coagent_rllib.learning.models.distributions import Gaussian, distribution_of
from coagent_rllib.learning.models.heads import Heads
from coagent_rllib.learning.models.images import ImageEncoder
from coagent_rllib.learning.models.moments import preparation, standardiser_for
from coagent_rllib.learning.models.one_row import on_one_row
from coagent_rllib.learning.models.passes import Backward, Pass, add_gradient, device_of, through_torch
from coagent_rllib.learning.models.table import Table
from coagent_rllib.network.blueprint import DEFAULT_HIDDEN, Blueprint
from coagent_rllib.network.features import Segment
from coagent_rllib.network.model import Model
from coagent_rllib.network.stepper import Chooser
from coagent_rllib.network.wiring import Node, Wiring

_LAST_GAIN = 0.01  # policies start close to uniform


@dataclass(frozen=True)
class ModelOptions:
    """What holds for every model, unless its coagent says otherwise."""

    hidden: tuple[int, ...] = DEFAULT_HIDDEN
    activation: str = "tanh"
    normalize_observations: bool = False
    initial_log_std: float | None = 0.0  # None: the variances of all components add up to 1


class PerUnit(nn.ModuleList):
    """A population whose units cannot be computed as one."""

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([unit(inputs) for unit in self], 1)


def layers_for(
    model: Model, options: ModelOptions, segments: Sequence[Segment], outputs: int, units: int, last_gain: float
) -> nn.Module:
    """A linear model or an MLP, with convolutions first if it reads images."""
    hidden = () if model.kind == "linear" else options.hidden if model.hidden is None else model.hidden
    activation = model.activation or options.activation
    if model.kind == "linear" or not any(segment.image for segment in segments):
        return Dense((sum(s.width for s in segments), *hidden, outputs), units, activation, last_gain)
    encoders = [ImageEncoder(segments) for _ in range(units)]
    return PerUnit(nn.Sequential(e, Dense((e.width, *hidden, outputs), 1, activation, last_gain)) for e in encoders)


class PolicyModel(nn.Module):
    def __init__(self, blueprint: Blueprint, options: ModelOptions) -> None:
        super().__init__()
        self.blueprint, self.options = blueprint, options
        self.distribution = distribution = distribution_of(blueprint.output)
        self.standardiser = standardiser_for(blueprint.segments, options.normalize_observations)
        kind, units = blueprint.model.kind, blueprint.units
        learns_spread = isinstance(distribution, Gaussian) and kind != "custom"
        shape, start = (units, blueprint.output.width), options.initial_log_std
        start = math.log(1 / math.prod(shape)) / 2 if start is None else float(start)
        self.log_std = nn.Parameter(torch.full(shape, start)) if learns_spread else None
        self.gives_logits = kind in ("tabular", "custom")
        self.body: nn.Module
        if kind == "tabular":
            self.body = Table(blueprint)
        elif kind == "custom":
            self.body = PerUnit(Custom(blueprint, distribution.logit_width) for _ in range(units))
        else:
            outputs = blueprint.output.width if learns_spread else distribution.width
            prior, outputs = blueprint.model.prior, blueprint.heads * outputs
            self.body = layers_for(
                blueprint.model, options, blueprint.segments, outputs, units, 0 if prior else _LAST_GAIN
            )
            for dense in self.body.modules() if prior else ():
                if isinstance(dense, Dense):
                    bias = dense.layers[-1].bias.detach().view(-1, distribution.width)
                    bias[:] = distribution.from_logits(torch.tensor(prior).log())
            if blueprint.head_inputs:
                self.body = Heads(self.body, blueprint)

    def forward(self, inputs: Tensor) -> Tensor:
        """[B, features] to scores [B, units, width]."""
        if self.standardiser is not None:
            width = self.blueprint.width
            inputs = torch.cat([self.standardiser(inputs[:, :width]), inputs[:, width:]], 1)
        return self.scores(inputs)

    def scores(self, prepared: Tensor) -> Tensor:
        width, masked = self.blueprint.width, self.blueprint.mask_width
        scores = self.body(prepared[:, :width] if masked else prepared)
        if self.gives_logits:
            scores = self.distribution.from_logits(scores)
        if self.log_std is not None:
            scores = torch.cat([scores, self.log_std.expand_as(scores)], -1)
        return self.distribution.restrict(scores, prepared[:, width:]) if masked else scores

    def scorer(self, learning: bool = False) -> Pass:
        """`scores` on NumPy arrays, until the weights next change."""
        body = self.body.in_numpy(learning) if isinstance(self.body, Dense | Heads) else None
        if body is None:
            return through_torch(self.scores, device_of(self), learning)
        width, log_std = self.blueprint.width, self.log_std

        def masked(prepared: np.ndarray) -> tuple[np.ndarray, Backward]:
            scores, backward = body(prepared[:, :width])
            return self.distribution.restrict(scores, prepared[:, width:]), backward

        if log_std is None:
            return masked if self.blueprint.mask_width else body
        spread = log_std.detach().numpy()

        def with_spread(prepared: np.ndarray) -> tuple[np.ndarray, Backward]:
            means, to_body = body(prepared)

            def backward(slope: np.ndarray) -> None:
                to_body(slope[..., : means.shape[-1]])
                add_gradient(log_std, slope[..., means.shape[-1] :].sum(axis=0))

            return _with_spread(means, spread), backward

        return with_spread

    def completed(self, results: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """Scores, from what a linear model or an MLP gave."""
        if self.log_std is not None:
            return _with_spread(results, self.log_std.detach().numpy())
        return self.distribution.restrict(results, masks) if self.blueprint.mask_width else results

    def snapshot(self, one_row: bool = False) -> Callable[[np.ndarray], np.ndarray]:
        """`forward` on NumPy arrays, until the weights next change. `one_row` promises batches of one."""
        if isinstance(self.body, Table) and not self.blueprint.mask_width:
            return self.body.snapshot(self.distribution.from_logits)
        results, width = self._results(one_row), self.blueprint.width
        if results is None:
            scorer, prepare = self.scorer(), preparation(self.standardiser)
            return lambda inputs: scorer(prepare(inputs))[0]
        if self.log_std is not None:
            spread = self.log_std.detach().numpy()
            return lambda inputs: _with_spread(results(inputs), spread)
        if self.blueprint.mask_width:
            return lambda inputs: self.distribution.restrict(results(inputs[:, :width]), inputs[:, width:])
        return results

    def _results(self, one_row: bool) -> Callable[[np.ndarray], np.ndarray] | None:
        """What a linear model or an MLP gives for raw inputs, where NumPy can work it out."""
        if not isinstance(self.body, Dense):
            return None
        if one_row and (short := on_one_row(self.body, self.standardiser)):
            return short
        if (body := self.body.frozen()) is None:
            return None
        prepare = preparation(self.standardiser)
        return body if self.standardiser is None else lambda inputs: body(prepare(inputs))

    def weights_of(self, unit: int) -> Iterator[Tensor]:
        """Views of one unit's parameters."""
        body = self.body.body if isinstance(self.body, Heads) else self.body
        if isinstance(body, PerUnit):
            yield from (parameter.detach() for parameter in body[unit].parameters())
        for parameter in self.parameters(recurse=not isinstance(body, PerUnit)):
            yield parameter.detach().unflatten(0, (self.blueprint.units, -1))[unit]


def _with_spread(means: np.ndarray, log_std: np.ndarray) -> np.ndarray:
    scores = np.empty((*means.shape[:2], 2 * means.shape[2]), means.dtype)
    scores[..., : means.shape[2]], scores[..., means.shape[2] :] = means, log_std
    return scores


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

    `note` is shown the scores behind each draw.
    """
    parts = {name: (model.snapshot(one_row), model.distribution.draw) for name, model in models.items()}

    def choose(node: Node, inputs: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        score, draw = parts[node.policy]
        scores = score(inputs)
        if note is not None:
            note(node, scores, rows)
        return draw(scores, rng)

    return choose
