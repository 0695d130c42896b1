"""The loss of each policy and of each critic, over any choice of its rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.critics import ValueModel
from coagent_rllib.learning.models.moments import preparation
from coagent_rllib.learning.models.passes import results_of
from coagent_rllib.learning.update.batch import Rows

_REPORT_ROWS, _REPORT_SIZE = 1024, 2**15  # the most rows, and rows times units, that the metrics look at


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
    def __init__(self, model: PolicyModel | ValueModel, rows: Rows) -> None:
        self.time = rows.time
        self._standardiser, self._observed = model.standardiser, np.asarray(rows.inputs, np.float32)
        self._inputs = preparation(model.standardiser)(self._observed)
        self._executed = None if rows.executed.all() else rows.executed.astype(np.float32)
        stride = math.ceil(len(rows.time) / min(_REPORT_ROWS, max(32, _REPORT_SIZE // rows.executed.shape[1])))
        self._sample = np.arange(0, len(rows.time), max(1, stride))

    @abstractmethod
    def backward(self, rows: np.ndarray) -> None:
        """Adds the gradient of the loss over these rows to each parameter's `.grad`."""

    @abstractmethod
    def report(self) -> dict[str, float]:
        """Metrics at the present weights, as means over an even sample of the executions."""

    @contextmanager
    def training(self) -> Iterator[None]:
        yield
        # Only now: the batch was drawn, and so must be scored, under the old statistics.
        if self._standardiser is not None:
            self._standardiser.absorb(self._observed[:, : len(self._standardiser.mean)])

    def _masked(self, terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Only executions count. `terms` is [B, units] or [B, units, width]."""
        if self._executed is None:
            return terms
        executed = self._executed.take(rows, axis=0)
        return terms * (executed if terms.ndim == 2 else executed[..., None])

    def _mean(self, terms: np.ndarray) -> float:
        return float(self._masked(terms, self._sample).sum() / self._masked(np.ones_like(terms), self._sample).sum())


class PolicyLoss(Loss):
    """−Σ credit · ln π(output | inputs) / denominator over executions, or PPO's clipped form of it.

    The model must still have the weights that drew the outputs. `denominator` is the same for all policies.
    """

    def __init__(self, model: PolicyModel, rows: Rows, objective: Objective, denominator: float) -> None:
        super().__init__(model, rows)
        self._model, self._objective, self._denominator = model, objective, float(denominator)
        self._outputs = model.distribution.standard(np.asarray(rows.outputs, np.float32))
        self._weight = (rows.signal / -denominator).astype(np.float32)
        self._idle = np.flatnonzero(~rows.executed.any(axis=0)).tolist()
        self._old_scores = results_of(model.scorer(), self._inputs)
        self._old_log = model.distribution.log_probability(self._old_scores, self._outputs).value

    def backward(self, rows: np.ndarray) -> None:
        distribution, objective = self._model.distribution, self._objective
        scores, backward = self._model.scorer(learning=True)(self._inputs.take(rows, axis=0))
        log, slope = distribution.log_probability(scores, self._outputs.take(rows, axis=0))
        weight = self._weight.take(rows, axis=0)
        if objective.clip is not None:
            # The clipped surrogate's gradient is credit · ratio · ∇ ln π, or 0 once the ratio has left
            # the clip range in the direction of the credit.
            ratio = self._ratio(log, rows)
            ratio *= (1 - ratio) * np.sign(weight) <= objective.clip
            weight = np.multiply(ratio, weight, out=ratio)
        slope *= weight[..., None]
        if objective.entropy:
            slope -= objective.entropy / self._denominator * distribution.entropy(scores).slope
        if objective.kl:
            divergence = distribution.divergence(self._old_scores.take(rows, axis=0), scores)
            slope += objective.kl / self._denominator * divergence.slope
        backward(self._masked(slope, rows))

    def _ratio(self, log: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # Masked before exp, since a held output may be arbitrarily unlikely.
        change = self._masked(log - self._old_log.take(rows, axis=0), rows)
        return np.exp(change, out=change)

    @contextmanager
    def training(self) -> Iterator[None]:
        kept = [(view, view.clone()) for unit in self._idle for view in self._model.weights_of(unit)]
        with super().training():
            yield
        for view, before in kept:  # momentum must not move a unit that never executed
            view.copy_(before)

    def report(self) -> dict[str, float]:
        distribution, objective, rows = self._model.distribution, self._objective, self._sample
        scores, weight = self._model.scorer()(self._inputs[rows])[0], self._weight[rows] * self._denominator
        log = distribution.log_probability(scores, self._outputs[rows]).value
        if objective.clip is None:
            surrogate = weight * log
        else:
            ratio = self._ratio(log, rows)
            surrogate = np.maximum(weight * ratio, weight * ratio.clip(1 - objective.clip, 1 + objective.clip))
        loss, entropy = self._mean(surrogate), self._mean(distribution.entropy(scores).value)
        divergence = self._mean(distribution.divergence(self._old_scores[rows], scores).value)
        return {
            "total_loss": loss - objective.entropy * entropy + objective.kl * divergence,
            "policy_loss": loss,
            "entropy": entropy,
            "mean_kl_loss": divergence,
        }


class ValueLoss(Loss):
    """The mean squared error, in units of the returns' spread."""

    def __init__(self, model: ValueModel, rows: Rows, objective: ValueObjective, minibatches: int) -> None:
        super().__init__(model, rows)
        model.returns.absorb(rows.signal[rows.executed][:, None])
        self._model, self._coefficient, self._clip = model, objective.coefficient, objective.clip / model.spread**2
        self._scale = float(objective.coefficient * minibatches / rows.executed.sum())
        self._targets = ((rows.signal - model.centre) / model.spread).astype(np.float32)

    def backward(self, rows: np.ndarray) -> None:
        values, backward = self._model.scorer(learning=True)(self._inputs.take(rows, axis=0))
        errors = values[:, 0] - self._targets.take(rows, axis=0)
        if self._clip < math.inf:
            errors *= errors**2 <= self._clip
        backward(self._masked(2 * self._scale * errors, rows)[:, None])

    def report(self) -> dict[str, float]:
        targets = self._targets[self._sample]
        errors = self._model.scorer()(self._inputs[self._sample])[0][:, 0] - targets
        error, target = (self._mean((x - self._mean(x)) ** 2) for x in (errors, targets))
        loss = self._mean(errors**2)
        return {
            "total_loss": self._coefficient * loss,
            "vf_loss": loss * self._model.spread**2,
            "vf_explained_var": max(-1.0, 1 - error / target) if target > 0 else 0.0,
        }
