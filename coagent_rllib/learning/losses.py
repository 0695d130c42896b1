"""The loss of each policy and of each critic, over any choice of its rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from coagent_rllib.learning.batch import Rows
from coagent_rllib.learning.critics import ValueModel
from coagent_rllib.learning.models import PolicyModel, device_of

_CHUNK = 1024  # rows that stay in the cache
_REPORT_SIZE = 2**15  # rows times units that the metrics look at


@dataclass(frozen=True)
class Objective:
    clip: float | None = None  # None: the plain policy gradient
    entropy: float = 0.0
    kl: float = 0.0


class Loss(ABC):
    def __init__(self, model: PolicyModel | ValueModel, rows: Rows) -> None:
        self.time = rows.time
        self._device = device_of(model)
        self._standardiser, self._observed = model.standardiser, self._tensor(rows.inputs)
        self._inputs = model.prepare(self._observed)
        self._executed = None if rows.executed.all() else self._tensor(rows.executed)
        stride = math.ceil(len(rows.time) / min(_CHUNK, max(32, _REPORT_SIZE // rows.executed.shape[1])))
        self._sample = torch.arange(0, len(rows.time), max(1, stride), device=self._device)

    @abstractmethod
    def __call__(self, rows: Tensor) -> Tensor:
        """A scalar whose gradient is that of the loss over these rows."""

    @abstractmethod
    def report(self) -> dict[str, float]:
        """Metrics at the present weights, as means over an even sample of the executions."""

    @contextmanager
    def training(self) -> Iterator[None]:
        yield
        # Only now: the batch was drawn, and so must be scored, under the old statistics.
        if self._standardiser is not None:
            self._standardiser.absorb(self._observed[:, : len(self._standardiser.mean)])

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self._device).float()

    def _masked(self, terms: Tensor, rows: Tensor) -> Tensor:
        """Only executions count."""
        return terms if self._executed is None else terms * self._executed.index_select(0, rows)

    def _mean(self, terms: Tensor) -> float:
        return (
            self._masked(terms, self._sample).sum() / self._masked(torch.ones_like(terms), self._sample).sum()
        ).item()


class PolicyLoss(Loss):
    """−Σ credit · ln π(output | inputs) / denominator over executions, or PPO's clipped form of it.

    The model must still have the weights that drew the outputs. `denominator` is the same for all policies.
    """

    def __init__(self, model: PolicyModel, rows: Rows, objective: Objective, denominator: float) -> None:
        super().__init__(model, rows)
        self._model, self._objective, self._denominator = model, objective, denominator
        self._outputs = model.distribution.standard(self._tensor(rows.outputs))
        self._weight = self._tensor(rows.signal / -denominator)
        self._idle = np.flatnonzero(~rows.executed.any(axis=0)).tolist()
        with torch.no_grad():
            self._old_scores = torch.cat([model.scores(chunk) for chunk in self._inputs.split(_CHUNK)])
            self._old_log = model.distribution.log_probability(self._old_scores, self._outputs)

    def __call__(self, rows: Tensor) -> Tensor:
        distribution, objective = self._model.distribution, self._objective
        scores = self._model.scores(self._inputs.index_select(0, rows))
        log = distribution.log_probability(scores, self._outputs.index_select(0, rows))
        weight = self._weight.index_select(0, rows)
        if objective.clip is not None:
            # The clipped surrogate's gradient is credit · ratio · ∇ ln π, or 0 once the ratio has left
            # the clip range in the direction of the credit. Said so, autograd has far less to do.
            ratio = self._ratio(log.detach(), rows)
            inside = (1 - ratio).mul_(weight.sign()).le_(objective.clip)
            weight = ratio.mul_(inside).mul_(weight)
        loss = torch.dot(self._masked(weight, rows).expand_as(log).reshape(-1), log.reshape(-1))
        if objective.entropy:
            loss = loss - objective.entropy / self._denominator * self._masked(distribution.entropy(scores), rows).sum()
        if objective.kl:
            divergence = distribution.divergence(self._old_scores.index_select(0, rows), scores)
            loss = loss + objective.kl / self._denominator * self._masked(divergence, rows).sum()
        return loss

    def _ratio(self, log: Tensor, rows: Tensor) -> Tensor:
        # Masked before exp, since a held output may be arbitrarily unlikely.
        return self._masked(log - self._old_log.index_select(0, rows), rows).exp_()

    @contextmanager
    def training(self) -> Iterator[None]:
        kept = [(view, view.clone()) for unit in self._idle for view in self._model.weights_of(unit)]
        with super().training():
            yield
        for view, before in kept:  # momentum must not move a unit that never executed
            view.copy_(before)

    @torch.no_grad()
    def report(self) -> dict[str, float]:
        distribution, objective, rows = self._model.distribution, self._objective, self._sample
        scores, weight = self._model.scores(self._inputs[rows]), self._weight[rows] * self._denominator
        log = distribution.log_probability(scores, self._outputs[rows])
        if objective.clip is None:
            surrogate = weight * log
        else:
            ratio = self._ratio(log, rows)
            surrogate = torch.maximum(weight * ratio, weight * ratio.clamp(1 - objective.clip, 1 + objective.clip))
        loss, entropy = self._mean(surrogate), self._mean(distribution.entropy(scores))
        divergence = self._mean(distribution.divergence(self._old_scores[rows], scores))
        return {
            "total_loss": loss - objective.entropy * entropy + objective.kl * divergence,
            "policy_loss": loss,
            "entropy": entropy,
            "mean_kl_loss": divergence,
        }


class ValueLoss(Loss):
    """The mean squared error, in units of the returns' spread. `clip` is RLlib's, in the reward's units squared."""

    def __init__(self, model: ValueModel, rows: Rows, coefficient: float, clip: float, minibatches: int) -> None:
        super().__init__(model, rows)
        model.returns.absorb(torch.as_tensor(rows.signal[rows.executed][:, None], device=self._device))
        self._model, self._coefficient, self._clip = model, coefficient, clip / model.spread**2
        self._scale = coefficient * minibatches / rows.executed.sum()
        self._targets = self._tensor((rows.signal - model.centre) / model.spread)

    def _errors(self, rows: Tensor) -> Tensor:
        return self._model.standard(self._inputs.index_select(0, rows)) - self._targets.index_select(0, rows)

    def __call__(self, rows: Tensor) -> Tensor:
        squares = self._errors(rows).square()
        if self._clip < math.inf:
            squares = squares.clamp(max=self._clip)
        return self._scale * self._masked(squares, rows).sum()

    @torch.no_grad()
    def report(self) -> dict[str, float]:
        errors, targets = self._errors(self._sample), self._targets[self._sample]
        error, target = (self._mean((x - self._mean(x)).square()) for x in (errors, targets))
        loss = self._mean(errors.square())
        return {
            "total_loss": self._coefficient * loss,
            "vf_loss": loss * self._model.spread**2,
            "vf_explained_var": max(-1.0, 1 - error / target) if target > 0 else 0.0,
        }
