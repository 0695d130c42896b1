"""The parts of the online actor-critic: each policy's actor, and the shared critic."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from gymnasium.spaces import Box

from coagent_rllib.learning.models import ModelOptions, PolicyModel
from coagent_rllib.learning.models.distributions import Bernoulli, distribution_of
from coagent_rllib.learning.online.traces import Traced, TracedLinear, TracedTable
from coagent_rllib.network.layout.blueprint import Blueprint
from coagent_rllib.network.layout.features import Segment
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.layout.wiring import FLAG, Wiring
from coagent_rllib.network.model import Model

_STEP = 0.1  # the default step size of a table
_GAUSSIAN_STEP = 0.001  # its ∇ ln π has no bound, and grows as the spread shrinks
_LARGEST_CRITIC_TABLE = 10_000  # every entry has a trace to update on every step


def _active(segments: Sequence[Segment]) -> int:
    """Counts the features of a linear model that are not zero at once, with the bias. They share the step."""
    return 1 + sum(len(segment.sizes) or segment.width for segment in segments)


class Actor:
    """One tabular or linear policy in every trial. `parts` holds its weights by name."""

    def __init__(self, blueprint: Blueprint, trials: int, lr: float | None) -> None:
        self._blueprint = blueprint
        self._distribution = distribution_of(blueprint.output)
        self._tabular = blueprint.model.kind == "tabular"
        spreads = self._distribution.spreads
        if lr is None:
            lr = (_GAUSSIAN_STEP if spreads else _STEP) / (1 if self._tabular else _active(blueprint.segments))
        outputs = blueprint.units * (self._distribution.width - spreads)
        body = (
            TracedTable(blueprint, trials, lr) if self._tabular else TracedLinear(blueprint.width, outputs, trials, lr)
        )
        if blueprint.model.prior is not None and not self._tabular:
            body.weights[:, -1] = np.tile(self._distribution.from_table(np.log(blueprint.model.prior)), blueprint.units)
        self.parts: dict[str, Traced] = {"weights": body}
        if spreads:
            self.parts["log_std"] = TracedLinear(0, blueprint.units * spreads, trials, lr)
        # A table has two logits for a binary component, where the distribution takes their difference.
        self._paired = self._tabular and isinstance(self._distribution, Bernoulli)

    def act(self, inputs: np.ndarray, trials: np.ndarray, weight: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws raw outputs [B, units, components], and adds `weight` [B, units] · ∇ ln π to the traces."""
        width = self._blueprint.width
        shape = (len(trials), self._blueprint.units, -1)
        distribution = self._distribution
        body = self.parts["weights"]
        log_std = self.parts.get("log_std")
        where = body.locate(inputs[:, :width], trials)
        logits = body.read(where, trials).reshape(shape)
        if self._paired:
            logits = distribution.from_table(logits)
        if log_std is not None:
            bias = log_std.locate(inputs[:, :0], trials)
            logits = np.concatenate([logits, log_std.read(bias, trials).reshape(shape)], axis=-1)
        if self._blueprint.mask_width:
            logits = distribution.restrict(logits, inputs[:, width:])

        raw = distribution.draw(logits, rng)
        gradient = distribution.log_probability(logits, distribution.standard(raw)).gradient * weight[..., None]
        if log_std is not None:
            gradient, spread = np.split(gradient, [-distribution.spreads], axis=-1)
            log_std.mark(bias, trials, spread.reshape(len(trials), -1))
        if self._paired:
            gradient = np.stack([-gradient, gradient], axis=-1)
        body.mark(where, trials, gradient.reshape(len(trials), -1))
        return raw

    def model(self, trial: int) -> PolicyModel:
        """Copies one trial's weights into an ordinary model."""
        model = PolicyModel(self._blueprint, ModelOptions())
        units = self._blueprint.units
        rows = self.parts["weights"].weights[trial]
        arrays = [rows.reshape(len(rows), units, -1).swapaxes(0, 1)] if self._tabular else [rows[:-1].T, rows[-1]]
        pairs = list(zip(model.body.parameters(), arrays, strict=True))
        if model.log_std is not None:
            pairs.append((model.log_std, self.parts["log_std"].weights[trial]))
        for parameter, array in pairs:
            parameter.detach().copy_(torch.tensor(array).reshape(parameter.shape))
        return model


def observation_critic(
    wiring: Wiring, trials: int, lr: float | None
) -> tuple[Traced, Callable[[np.ndarray], np.ndarray]]:
    """Builds a value function of the observation and any flags, and what takes its inputs from the board.

    It is a table where the observation is discrete and has few enough values, and linear otherwise.
    """
    sources = ["obs"] if "obs" in wiring.encoders else list(wiring.encoders)  # either way, first on the board
    segments = tuple(segment for source in sources for segment in wiring.segments[source])
    columns = slice(sum(segment.width for segment in segments))
    flags = [wiring.places[name + FLAG] for name in wiring.flags]
    segments += tuple(Segment((2,) * (place.stop - place.start)) for place in flags)

    def inputs(board: np.ndarray) -> np.ndarray:
        return np.hstack([board[:, columns], *(2 * board[:, place] - 1 for place in flags)])

    rows = math.prod(size for segment in segments for size in segment.sizes)
    if all(segment.sizes for segment in segments) and rows <= _LARGEST_CRITIC_TABLE:
        blueprint = Blueprint((segments,), Output(Box(-np.inf, np.inf, (1,))), 1, Model("tabular"))
        return TracedTable(blueprint, trials, _STEP if lr is None else lr), inputs
    width = sum(segment.width for segment in segments)
    return TracedLinear(width, 1, trials, _STEP / _active(segments) if lr is None else lr), inputs
