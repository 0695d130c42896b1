"""The loss of each policy and of each critic: `objectives.py`, applied to its rows of a batch."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.critics import ValueModel
from coagent_rllib.learning.models.distributions import Discrete
from coagent_rllib.learning.update import objectives
from coagent_rllib.learning.update.batch import ModelBatch
from coagent_rllib.learning.update.model_rows import ModelRows
from coagent_rllib.learning.update.objectives import Objective, ValueObjective, masked, masked_mean

_CACHED = 2**15  # numbers that stay in the cache


class Loss(ABC):
    def __init__(self, model: PolicyModel | ValueModel, batch: ModelBatch) -> None:
        self.rows = ModelRows(model, batch)

    def backward(self, rows: np.ndarray) -> None:
        """Adds the gradient of the loss over these rows to each parameter's `.grad`."""
        for part in self.rows.parts(rows):
            results, backward = self.rows.forward(part)
            backward(self._gradient(results, part, self.rows.executed(part)))

    def report(self, rng: np.random.Generator) -> dict[str, float]:
        """Measures the model as it is now."""
        rows, results = self.rows.sample(rng)
        return self._metrics(results, rows, self.rows.executed(rows))

    @abstractmethod
    def _gradient(self, results: np.ndarray, rows: np.ndarray, executed: np.ndarray | None) -> np.ndarray: ...

    @abstractmethod
    def _metrics(self, results: np.ndarray, rows: np.ndarray, executed: np.ndarray | None) -> dict[str, float]: ...


class PolicyLoss(Loss):
    """The sum of the executions' losses, over `denominator`, which is the same for all policies.

    The model must still have the weights that drew the outputs.
    """

    def __init__(self, model: PolicyModel, batch: ModelBatch, objective: Objective, denominator: float) -> None:
        super().__init__(model, batch)
        self._distribution = model.distribution
        self._objective = objective
        self._denominator = float(denominator)
        self._outputs = model.distribution.standard(np.asarray(batch.outputs, np.float32))
        self._weight = (batch.target / -denominator).astype(np.float32)
        self._old_logits = self.rows.present() if batch.logits is None else batch.logits

    @cached_property
    def _old_log(self) -> np.ndarray:
        return self._distribution.log_probability(self._old_logits, self._outputs).value

    def divergence(self) -> float:
        """Adds up KL(old ‖ present) over all executions of all units."""
        each = self._distribution.divergence(self._old_logits, self.rows.present()).value
        return float(masked(each, self.rows.executed()).sum(dtype=np.float64))

    def _gradient(self, logits: np.ndarray, rows: np.ndarray, executed: np.ndarray | None) -> np.ndarray:
        distribution, objective = self._distribution, self._objective
        gradient = self._surrogate_gradient(logits, rows, executed)
        if objective.entropy:
            gradient -= objective.entropy / self._denominator * distribution.entropy(logits).gradient
        if objective.kl:
            divergence = distribution.divergence(self._old_logits.take(rows, axis=0), logits)
            gradient += objective.kl / self._denominator * divergence.gradient
        if objective.bounds:
            gradient += objective.bounds / self._denominator * distribution.overshoot(logits).gradient
        return masked(gradient, executed)

    def _surrogate_gradient(self, logits: np.ndarray, rows: np.ndarray, executed: np.ndarray | None) -> np.ndarray:
        clip = self._objective.clip
        outputs, weight = self._outputs.take(rows, axis=0), self._weight.take(rows, axis=0)
        old_log = None if clip is None else self._old_log.take(rows, axis=0)
        return objectives.surrogate_gradient(self._distribution, logits, outputs, weight, clip, old_log, executed)

    def _metrics(self, logits: np.ndarray, rows: np.ndarray, executed: np.ndarray | None) -> dict[str, float]:
        distribution, objective = self._distribution, self._objective
        weight = self._weight[rows] * self._denominator
        log = distribution.log_probability(logits, self._outputs[rows]).value
        if objective.clip is None:
            surrogate = weight * log
        else:
            ratio = objectives.probability_ratio(log, self._old_log[rows], executed)
            surrogate = objectives.clipped_surrogate(ratio, weight, objective.clip)
        loss = masked_mean(surrogate, executed)
        entropy = masked_mean(distribution.entropy(logits).value, executed)
        divergence = masked_mean(distribution.divergence(self._old_logits[rows], logits).value, executed)
        total = loss - objective.entropy * entropy + objective.kl * divergence
        if objective.bounds:
            total += objective.bounds * masked_mean(distribution.overshoot(logits).value, executed)
        return {
            "total_loss": total,
            "policy_loss": loss,
            "entropy": entropy,
            "mean_kl_loss": divergence,
        }


class HindsightLoss(PolicyLoss):
    """The mean of `PolicyLoss` over each component's posterior. So at any weights it has the same expectation."""

    _distribution: Discrete

    def __init__(self, model: PolicyModel, batch: ModelBatch, objective: Objective, denominator: float) -> None:
        super().__init__(model, batch, objective, denominator)
        assert batch.posterior is not None
        assert batch.target_by_value is not None
        self._drawn = batch.outputs
        self._weights = batch.posterior * (batch.target_by_value / -denominator).astype(np.float32)
        self._old_probabilities = np.maximum(self._distribution.probabilities(self._old_logits), objectives.RARE)

    def _surrogate_gradient(self, logits: np.ndarray, rows: np.ndarray, executed: np.ndarray | None) -> np.ndarray:
        size = max(1, _CACHED // self._weights[0].size)
        parts = (slice(start, start + size) for start in range(0, len(rows), size))
        return np.concatenate([self._part_of_gradient(logits[part], rows[part]) for part in parts])

    def _part_of_gradient(self, logits: np.ndarray, rows: np.ndarray) -> np.ndarray:
        drawn, weights, old = (
            array.take(rows, axis=0) for array in (self._drawn, self._weights, self._old_probabilities)
        )
        clip = self._objective.clip
        executed = self.rows.executed(rows)
        return objectives.hindsight_gradient(self._distribution, logits, drawn, weights, clip, old, executed)


class ValueLoss(Loss):
    """The mean squared error, in units of the returns' spread."""

    def __init__(self, model: ValueModel, batch: ModelBatch, objective: ValueObjective, minibatches: int) -> None:
        super().__init__(model, batch)
        if objective.recent_scale:
            model.follow(batch.target, batch.executed)
        else:
            model.add_samples(batch.target, batch.executed)
        self._coefficient = objective.coefficient
        self._variance = model.spread**2
        self._clip = objective.clip / self._variance if objective.clip < math.inf else None
        self._scale = float(objective.coefficient * minibatches / batch.executed.sum())
        self._targets = ((batch.target - model.centre) / model.spread).astype(np.float32)

    def _gradient(self, values: np.ndarray, rows: np.ndarray, executed: np.ndarray | None) -> np.ndarray:
        errors = values[:, 0] - self._targets.take(rows, axis=0)
        return masked(self._scale * objectives.squared_error_gradient(errors, self._clip), executed)[:, None]

    def _metrics(self, values: np.ndarray, rows: np.ndarray, executed: np.ndarray | None) -> dict[str, float]:
        targets = self._targets[rows]
        errors = values[:, 0] - targets
        return {
            "total_loss": self._coefficient * masked_mean(errors**2, executed),
            "vf_loss": masked_mean(errors**2 * self._variance, executed),
            "vf_explained_var": objectives.explained_variance(errors, targets, executed),
        }
