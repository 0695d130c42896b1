"""The loss of each policy and of each critic, over any choice of its rows."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from coagent_rllib.engine.boards import WIDE, chunks, portions
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.critics import ValueModel
from coagent_rllib.learning.models.distributions import Discrete
from coagent_rllib.learning.models.moments import preparation
from coagent_rllib.learning.models.numpy.dense import has_numpy_form
from coagent_rllib.learning.models.numpy.passes import Backward, results_of
from coagent_rllib.learning.update.batch import ModelBatch
from coagent_rllib.learning.update.sequences import Sequences

_REPORT_ROWS, _REPORT_SIZE = 1024, 2**15  # the most rows, and rows times units, that the metrics look at
_CACHED = 2**15  # numbers that stay in the cache
_PART = 1024  # rows of a large minibatch that go through a fast form together, and so stay in the cache
_RARE = np.float32(1e-20)  # stands for a probability of 0 in a ratio


@dataclass(frozen=True)
class Objective:
    clip: float | None = None  # None: the plain policy gradient
    entropy: float = 0.0
    kl: float = 0.0


@dataclass(frozen=True)
class ValueObjective:
    coefficient: float = 1.0
    clip: float = math.inf  # RLlib's, in the reward's units squared


class Loss(ABC):
    steps_in_place = False  # whether the optimiser is known never to replace a weight

    def __init__(self, model: PolicyModel | ValueModel, rows: ModelBatch) -> None:
        self.atomic_step = rows.atomic_step  # by which rows are dealt into minibatches
        self._sequences: Sequences | None = None
        if rows.since_first is not None:
            first = np.arange(len(rows.since_first)) - rows.since_first
            self._sequences = Sequences(first, rows.executed, rows.inputs.shape[1])
            self.atomic_step = rows.atomic_step[first]  # so that a sequence stays whole
        self._parameters, self._new_pass = list(model.parameters()), partial(model.numpy_pass, learning=True)
        self._places: list[int] | None = None
        self._in_numpy = has_numpy_form(model.body)
        self._standardiser, self._observed = model.standardiser, rows.inputs
        self._prepare = preparation(model.standardiser)  # at the moments that the batch was drawn under
        self._inputs = None if rows.inputs.shape[1] >= WIDE else self._prepare(np.asarray(rows.inputs, np.float32))
        self._executed = None if rows.executed.all() else rows.executed.astype(np.float32)
        self._units = rows.executed.shape[1]

    def _forward(self, rows: np.ndarray) -> tuple[np.ndarray, Backward]:
        # A numpy_pass sees steps that are made in place, so it lasts until a weight is replaced.
        places = [] if self.steps_in_place else [parameter.data_ptr() for parameter in self._parameters]
        if places != self._places:
            self._pass, self._places = self._new_pass(), places
        inputs = self._observed.take(rows, axis=0) if self._inputs is None else self._inputs.take(rows, axis=0)
        prepared = self._prepare(inputs) if self._inputs is None else inputs
        return self._pass(prepared) if self._sequences is None else self._pass(prepared, self._sequences.layout(rows))

    def backward(self, rows: np.ndarray) -> None:
        """Adds the gradient of the loss over these rows to each parameter's `.grad`."""
        if self._sequences is not None:
            parts = self._sequences.parts(rows)
        elif self._inputs is None:
            parts = portions(self._observed, rows)
        else:
            parts = np.array_split(rows, len(rows) // _PART) if self._in_numpy and len(rows) >= 4 * _PART else [rows]
        for part in parts:
            self._backward(part)

    @abstractmethod
    def _backward(self, rows: np.ndarray) -> None: ...

    @abstractmethod
    def _metrics(self, results: np.ndarray, rows: np.ndarray) -> dict[str, float]: ...

    def report(self, rng: np.random.Generator) -> dict[str, float]:
        """Measures the model as it is now, on rows drawn at random: every k-th could miss a phase of the env."""
        size = min(len(self._observed), _REPORT_ROWS, max(32, _REPORT_SIZE // self._units))
        if self._sequences is not None:
            return self._metrics(self._present(rows := self._sequences.sample(rng, size)), rows)
        rows = rng.choice(len(self._observed), size, replace=False, shuffle=False)
        unmoved = self._standardiser is None and self._inputs is not None  # so the epochs' own pass still serves
        return self._metrics(results_of(self._forward, rows) if unmoved else self._present(rows), rows)

    def update_moments(self) -> None:
        """Follows the epochs: the batch was drawn, and so must be learned from, under the old moments."""
        if self._standardiser is not None:
            for part in chunks(self._observed):
                self._standardiser.add_samples(np.asarray(part[:, : self._standardiser.width], np.float32))

    def _present(self, rows: np.ndarray | None = None) -> np.ndarray:
        """Runs the model, with its present weights and moments, on those rows or on all."""
        forward, prepare = self._new_pass(learning=False), preparation(self._standardiser)
        if self._sequences is not None:
            parts, layout = self._sequences.parts(rows), self._sequences.layout
            found = [forward(prepare(self._observed.take(part, axis=0)), layout(part))[0] for part in parts]
            return np.concatenate(found)[np.concatenate(parts).argsort()]
        return np.concatenate(
            [results_of(forward, prepare(np.asarray(part, np.float32))) for part in chunks(self._observed, rows)]
        )

    def _masked(self, terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Zeroes `terms`, which is [B, units] or [B, units, width], where a unit did not execute."""
        if self._executed is None:
            return terms
        executed = self._executed.take(rows, axis=0)
        return terms * (executed if terms.ndim == 2 else executed[..., None])

    def _mean(self, terms: np.ndarray, rows: np.ndarray) -> float:
        count = terms.size if self._executed is None else self._masked(np.ones_like(terms), rows).sum()
        return float(self._masked(terms, rows).sum() / count)


class PolicyLoss(Loss):
    """Minimises −Σ credit · ln π(output | inputs) / denominator over executions, or PPO's clipped form of it.

    The model must still have the weights that drew the outputs. `denominator` is the same for all policies.
    """

    def __init__(self, model: PolicyModel, rows: ModelBatch, objective: Objective, denominator: float) -> None:
        super().__init__(model, rows)
        self._model, self._objective, self._denominator = model, objective, float(denominator)
        self._outputs = model.distribution.standard(np.asarray(rows.outputs, np.float32))
        self._weight = (rows.target / -denominator).astype(np.float32)
        self._old_logits = self._present() if rows.logits is None else rows.logits

    @cached_property
    def _old_log(self) -> np.ndarray:
        return self._model.distribution.log_probability(self._old_logits, self._outputs).value

    def _backward(self, rows: np.ndarray) -> None:
        distribution, objective = self._model.distribution, self._objective
        logits, backward = self._forward(rows)
        gradient = self._gradient(logits, rows)
        if objective.entropy:
            gradient -= objective.entropy / self._denominator * distribution.entropy(logits).gradient
        if objective.kl:
            divergence = distribution.divergence(self._old_logits.take(rows, axis=0), logits)
            gradient += objective.kl / self._denominator * divergence.gradient
        backward(self._masked(gradient, rows))

    def _gradient(self, logits: np.ndarray, rows: np.ndarray) -> np.ndarray:
        log, gradient = self._model.distribution.log_probability(logits, self._outputs.take(rows, axis=0))
        weight = self._weight.take(rows, axis=0)
        if self._objective.clip is not None:
            weight = _clipped(self._ratio(log, self._old_log.take(rows, axis=0), rows), weight, self._objective.clip)
        gradient *= weight[..., None]
        return gradient

    def divergence(self) -> float:
        """Adds up KL(old ‖ present) over all executions of all units."""
        each = self._model.distribution.divergence(self._old_logits, self._present()).value
        return float((each if self._executed is None else each * self._executed).sum(dtype=np.float64))

    def _ratio(self, log: np.ndarray, old_log: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # Masked before exp, since a held output may be arbitrarily unlikely.
        change = self._masked(log - old_log, rows)
        return np.exp(change, out=change)

    def _metrics(self, logits: np.ndarray, rows: np.ndarray) -> dict[str, float]:
        distribution, objective, weight = (
            self._model.distribution,
            self._objective,
            self._weight.take(rows, axis=0) * self._denominator,
        )
        old_logits, outputs = self._old_logits.take(rows, axis=0), self._outputs.take(rows, axis=0)
        log = distribution.log_probability(logits, outputs).value
        if objective.clip is None:
            surrogate = weight * log
        else:
            ratio = self._ratio(log, self._old_log.take(rows, axis=0), rows)
            surrogate = np.maximum(weight * ratio, weight * ratio.clip(1 - objective.clip, 1 + objective.clip))
        loss, entropy = self._mean(surrogate, rows), self._mean(distribution.entropy(logits).value, rows)
        divergence = self._mean(distribution.divergence(old_logits, logits).value, rows)
        return {
            "total_loss": loss - objective.entropy * entropy + objective.kl * divergence,
            "policy_loss": loss,
            "entropy": entropy,
            "mean_kl_loss": divergence,
        }


class HindsightLoss(PolicyLoss):
    """The mean of `PolicyLoss` over each component's posterior. So at any weights it has the same expectation."""

    def __init__(self, model: PolicyModel, rows: ModelBatch, objective: Objective, denominator: float) -> None:
        super().__init__(model, rows, objective, denominator)
        assert isinstance(model.distribution, Discrete)
        assert rows.posterior is not None
        assert rows.target_by_value is not None
        self._distribution, self._drawn = model.distribution, rows.outputs
        self._weights = rows.posterior * (rows.target_by_value / -denominator).astype(np.float32)
        self._old_probabilities = np.maximum(self._distribution.probabilities(self._old_logits), _RARE)

    def _gradient(self, logits: np.ndarray, rows: np.ndarray) -> np.ndarray:
        size = max(1, _CACHED // self._weights[0].size)
        parts = (slice(start, start + size) for start in range(0, len(rows), size))
        return np.concatenate([self._part_of_gradient(logits[part], rows[part]) for part in parts])

    def _part_of_gradient(self, logits: np.ndarray, rows: np.ndarray) -> np.ndarray:
        probabilities, weights = self._distribution.probabilities(logits), self._weights.take(rows, axis=0)
        if self._objective.clip is not None:
            ratio = self._old_probabilities.take(rows, axis=0)
            np.divide(probabilities, ratio, out=ratio)
            if ratio.shape[-1] > 1:  # the other components keep their drawn values
                drawn = np.take_along_axis(ratio, self._drawn[rows, None].astype(np.intp), axis=1)
                logs = np.log(np.maximum(self._masked(drawn[:, 0], rows), _RARE))
                ratio *= np.exp(logs.sum(axis=-1, keepdims=True) - logs)[:, None]
            weights = _clipped(ratio, weights, self._objective.clip)
        return self._distribution.weighted_gradient(probabilities, weights)


def _clipped(ratio: np.ndarray, weight: np.ndarray, clip: float) -> np.ndarray:
    """Returns the factor of ∇ ln π in the clipped surrogate's gradient, in place of `ratio`.

    It is credit · ratio, or 0 once the ratio has left the clip range in the direction of the credit.
    """
    ratio *= weight
    ratio *= weight - ratio <= clip * np.abs(weight)
    return ratio


class ValueLoss(Loss):
    """The mean squared error, in units of the returns' spread."""

    def __init__(self, model: ValueModel, rows: ModelBatch, objective: ValueObjective, minibatches: int) -> None:
        super().__init__(model, rows)
        model.add_samples(rows.target, rows.executed)
        self._model, self._coefficient, self._clip = model, objective.coefficient, objective.clip
        self._variance = model.spread**2
        self._scale = float(objective.coefficient * minibatches / rows.executed.sum())
        self._targets = ((rows.target - model.centre) / model.spread).astype(np.float32)

    def _backward(self, rows: np.ndarray) -> None:
        values, backward = self._forward(rows)
        errors = values[:, 0] - self._targets.take(rows, axis=0)
        if self._clip < math.inf:
            errors *= errors**2 <= self._clip / self._variance
        backward(self._masked(2 * self._scale * errors, rows)[:, None])

    def _metrics(self, values: np.ndarray, rows: np.ndarray) -> dict[str, float]:
        targets = self._targets.take(rows, axis=0)
        errors = values[:, 0] - targets
        error, target = (self._mean((x - self._mean(x, rows)) ** 2, rows) for x in (errors, targets))
        loss = self._mean(errors**2, rows)
        return {
            "total_loss": self._coefficient * loss,
            "vf_loss": self._mean(errors**2 * self._variance, rows),
            "vf_explained_var": max(-1.0, 1 - error / target) if target > 0 else 0.0,
        }
