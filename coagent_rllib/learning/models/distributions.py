"""The distribution of a coagent's output, given its model's logits [B, units, width].

It is NumPy, whose calls are cheaper on small batches, so each term comes with its derivative.
"""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from coagent_rllib.network.layout.outputs import Mixed, Output, uniform

if TYPE_CHECKING:
    from torch import Tensor

Array = TypeVar("Array", np.ndarray, "Tensor")
_EXCLUDED = -1e9
# NumPy takes longer to read a Python number than to work on a small batch.
_ZERO, _HALF, _ONE = (np.array(number, np.float32) for number in (0, 0.5, 1))
_SINGLE = tuple(np.broadcast_to(np.float32(value), (1, 1, 1)) for value in (0, 1))  # read-only


class ValueAndGradient(NamedTuple):
    value: np.ndarray  # [B, units]
    gradient: np.ndarray  # [B, units, width]: its derivative by the logits


class Distribution(ABC):
    width: int  # logits for each unit
    table_width: int  # what a table or a user's module gives for each unit
    spreads = 0  # how many of the last logits are log standard deviations

    def from_table(self, logits: Array) -> Array:
        return logits

    def restrict(self, logits: Array, mask: Array) -> Array:
        """Rules out the outputs where `mask` [B, units * outputs] is 0."""
        return logits + _EXCLUDED * (1 - mask.reshape(logits.shape))

    def standard(self, raw: np.ndarray) -> np.ndarray:
        """Puts raw outputs in the form that `log_probability` reads."""
        return raw

    @abstractmethod
    def draw(self, logits: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Draws raw outputs [B, units, components]. Without `rng`, it takes the most likely ones."""

    @abstractmethod
    def log_probability(self, logits: np.ndarray, outputs: np.ndarray) -> ValueAndGradient: ...

    @abstractmethod
    def entropy(self, logits: np.ndarray) -> ValueAndGradient: ...

    @abstractmethod
    def divergence(self, old: np.ndarray, new: np.ndarray) -> ValueAndGradient:
        """Computes KL(old ‖ new), and its gradient by `new`."""

    def overshoot(self, logits: np.ndarray) -> ValueAndGradient:
        """Computes half the squared distance by which the means lie outside their bounds."""
        return ValueAndGradient(np.zeros_like(logits[..., 0]), np.zeros_like(logits))


class Discrete(Distribution):
    @abstractmethod
    def probabilities(self, logits: np.ndarray) -> np.ndarray:
        """Returns [B, values, units, components]. A component with fewer values than the largest is padded with 0."""

    @abstractmethod
    def weighted_gradient(self, probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Computes Σ weight · ∇ ln π(value) by the logits. Both arrays are shaped as `probabilities` gives them."""


def _total(components: np.ndarray) -> np.ndarray:
    return components[..., 0] if components.shape[-1] == 1 else components.sum(-1)


def _log_sigmoid(logits: np.ndarray) -> np.ndarray:
    """Computes min(x, 0) − ln(1 + e^−|x|), in place where it can: a population's arrays outgrow the cache."""
    rest = np.abs(logits)
    np.exp(np.negative(rest, out=rest), out=rest)
    rest += _ONE
    return np.subtract(np.minimum(logits, _ZERO), np.log(rest, out=rest), out=rest)


class Bernoulli(Discrete):
    """Draws binary components. One logit each, the log-odds, halves the work in a large population."""

    def __init__(self, components: int) -> None:
        self.width = components
        self.table_width = 2 * components

    def from_table(self, logits: Array) -> Array:
        return logits[..., 1::2] - logits[..., 0::2]

    def restrict(self, logits: Array, mask: Array) -> Array:
        return logits + _EXCLUDED * (mask[:, 0::2] - mask[:, 1::2]).reshape(logits.shape)

    def standard(self, raw: np.ndarray) -> np.ndarray:
        return 2 * raw - 1

    def draw(self, logits: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        if rng is None:
            return (logits > 0).astype(np.float32)
        # The sigmoid, written with tanh, which cannot overflow.
        if logits.size == 1:  # the same draw, without seven calls of NumPy
            return _SINGLE[2 * rng.random(None, np.float32) - 1 < math.tanh(0.5 * logits.item())]
        probability = np.tanh(logits * _HALF)
        probability *= _HALF
        probability += _HALF
        return (rng.random(logits.shape, np.float32) < probability).astype(np.float32)

    def log_probability(self, logits: np.ndarray, outputs: np.ndarray) -> ValueAndGradient:
        log = _log_sigmoid(logits * outputs)
        gradient = np.exp(log)
        np.subtract(_ONE, gradient, out=gradient)
        gradient *= outputs
        return ValueAndGradient(_total(log), gradient)

    def probabilities(self, logits: np.ndarray) -> np.ndarray:
        import torch  # only training comes here

        both = np.empty((len(logits), 2, *logits.shape[1:]), logits.dtype)
        both[:, 1] = logits
        np.negative(logits, out=both[:, 0])
        torch.from_numpy(both).sigmoid_()
        return both

    def weighted_gradient(self, probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights[:, 1] * probabilities[:, 0] - weights[:, 0] * probabilities[:, 1]

    def entropy(self, logits: np.ndarray) -> ValueAndGradient:
        size = np.abs(logits)
        log = _log_sigmoid(size)
        unlikely = np.exp(log - size)
        return ValueAndGradient(_total(size * unlikely - log), logits * unlikely * (unlikely - 1))

    def divergence(self, old: np.ndarray, new: np.ndarray) -> ValueAndGradient:
        was_one, was_zero, one, zero = map(_log_sigmoid, (old, -old, new, -new))
        probability = np.exp(was_one)
        return ValueAndGradient(
            _total(probability * (was_one - one) + np.exp(was_zero) * (was_zero - zero)), np.exp(one) - probability
        )


class Categorical(Discrete):
    """Works on transposes, [width, units, B]: NumPy reduces a short first axis much faster than a short last one."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = sizes
        self.width = self.table_width = sum(sizes)
        self._parts = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]
        self._values = np.concatenate([np.arange(size, dtype=np.float32) for size in sizes])[:, None, None]

    def _logs(self, logits: np.ndarray) -> np.ndarray:
        logs = logits.T.copy()
        for part in self._parts:
            own = logs[part]
            own -= own.max(axis=0)
            own -= np.log(np.exp(own).sum(axis=0))
        return logs

    def draw(self, logits: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        noisy = logits if rng is None else logits + rng.gumbel(size=logits.shape)
        if len(self.sizes) == 1:
            return noisy.argmax(-1, keepdims=True).astype(np.float32)
        drawn = np.empty((*logits.shape[:2], len(self.sizes)), np.float32)
        for component, part in enumerate(self._parts):
            drawn[..., component] = noisy[..., part].argmax(-1)
        return drawn

    def log_probability(self, logits: np.ndarray, outputs: np.ndarray) -> ValueAndGradient:
        logs = self._logs(logits)
        drawn = outputs.T.repeat(self.sizes, axis=0) == self._values
        return ValueAndGradient(np.where(drawn, logs, _ZERO).sum(axis=0).T, (drawn - np.exp(logs)).T)

    def probabilities(self, logits: np.ndarray) -> np.ndarray:
        flat = np.exp(self._logs(logits))
        probabilities = np.zeros((len(logits), max(self.sizes), logits.shape[1], len(self.sizes)), logits.dtype)
        for component, part in enumerate(self._parts):
            probabilities[:, : self.sizes[component], :, component] = flat[part].transpose(2, 0, 1)
        return probabilities

    def weighted_gradient(self, probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
        gradient = weights - probabilities * weights.sum(axis=1, keepdims=True)
        parts = [gradient[:, :size, :, component] for component, size in enumerate(self.sizes)]
        return np.concatenate(parts, axis=1).transpose(0, 2, 1)

    def entropy(self, logits: np.ndarray) -> ValueAndGradient:
        logs = self._logs(logits)
        probabilities = np.exp(logs)
        terms = -probabilities * logs
        by_component = np.stack([terms[part].sum(axis=0) for part in self._parts])
        return ValueAndGradient(
            by_component.sum(axis=0).T, (terms - probabilities * by_component.repeat(self.sizes, axis=0)).T
        )

    def divergence(self, old: np.ndarray, new: np.ndarray) -> ValueAndGradient:
        before, logs = self._logs(old), self._logs(new)
        probabilities = np.exp(before)
        return ValueAndGradient((probabilities * (before - logs)).sum(axis=0).T, (np.exp(logs) - probabilities).T)


class Gaussian(Distribution):
    """Draws real values. Its logits are means, then log standard deviations, where a bounded Box spans -1 to 1."""

    def __init__(self, output: Output) -> None:
        self.width = 2 * output.width
        self.table_width = 2 * output.width
        self.spreads = output.width
        self.centre, self.radius = map(uniform, output.scale)
        self._bounded = output.bounded

    def _halves(self, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return logits[..., : self.width // 2], logits[..., self.width // 2 :]

    def standard(self, raw: np.ndarray) -> np.ndarray:
        return (raw - self.centre) / self.radius

    def draw(self, logits: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        drawn, log_std = self._halves(logits)
        if rng is not None:
            drawn = drawn + np.exp(log_std) * rng.standard_normal(drawn.shape, np.float32)
        return self.centre + self.radius * drawn

    def log_probability(self, logits: np.ndarray, outputs: np.ndarray) -> ValueAndGradient:
        mean, log_std = self._halves(logits)
        precision = np.exp(-log_std)
        noise = (outputs - mean) * precision
        log = -0.5 * noise**2 - log_std - 0.5 * math.log(2 * math.pi)
        return ValueAndGradient(_total(log), np.concatenate([noise * precision, noise**2 - 1], axis=-1))

    def entropy(self, logits: np.ndarray) -> ValueAndGradient:
        mean, log_std = self._halves(logits)
        gradient = np.concatenate([np.zeros_like(mean), np.ones_like(log_std)], axis=-1)
        return ValueAndGradient(_total(log_std + 0.5 * math.log(2 * math.pi * math.e)), gradient)

    def divergence(self, old: np.ndarray, new: np.ndarray) -> ValueAndGradient:
        (old_mean, old_log), (mean, log) = self._halves(old), self._halves(new)
        gap = mean - old_mean
        precision = np.exp(-2 * log)
        spread = (np.exp(2 * old_log) + gap**2) * precision
        return ValueAndGradient(
            _total(log - old_log + spread / 2 - 0.5), np.concatenate([gap * precision, 1 - spread], axis=-1)
        )

    def overshoot(self, logits: np.ndarray) -> ValueAndGradient:
        mean, log_std = self._halves(logits)
        beyond = (mean - mean.clip(-1, 1)) * self._bounded
        return ValueAndGradient(_total(beyond**2 / 2), np.concatenate([beyond, np.zeros_like(log_std)], axis=-1))


class Product(Distribution):
    """Draws a mixed output, whose parts are independent. Its logits are the categories', and then the Gaussian's."""

    def __init__(self, mixed: Mixed) -> None:
        self.discrete = Categorical(mixed.discrete.sizes)
        self.real = Gaussian(mixed.real)
        self.width = self.table_width = self.discrete.width + self.real.width
        self.spreads, self._is_discrete = self.real.spreads, mixed.is_discrete

    def _logits(self, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return logits[..., : self.discrete.width], logits[..., self.discrete.width :]

    def _sum(self, method: str, *pairs: tuple[np.ndarray, np.ndarray]) -> ValueAndGradient:
        discrete, real = (
            getattr(part, method)(*own) for part, *own in zip((self.discrete, self.real), *pairs, strict=True)
        )
        return ValueAndGradient(
            discrete.value + real.value, np.concatenate([discrete.gradient, real.gradient], axis=-1)
        )

    def standard(self, raw: np.ndarray) -> np.ndarray:
        result = raw.copy()
        result[..., ~self._is_discrete] = self.real.standard(raw[..., ~self._is_discrete])
        return result

    def draw(self, logits: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        (discrete, real), raw = self._logits(logits), np.empty((*logits.shape[:2], len(self._is_discrete)), np.float32)
        raw[..., self._is_discrete], raw[..., ~self._is_discrete] = (
            self.discrete.draw(discrete, rng),
            self.real.draw(real, rng),
        )
        return raw

    def log_probability(self, logits: np.ndarray, outputs: np.ndarray) -> ValueAndGradient:
        parts = outputs[..., self._is_discrete], outputs[..., ~self._is_discrete]
        return self._sum("log_probability", self._logits(logits), parts)

    def entropy(self, logits: np.ndarray) -> ValueAndGradient:
        return self._sum("entropy", self._logits(logits))

    def divergence(self, old: np.ndarray, new: np.ndarray) -> ValueAndGradient:
        return self._sum("divergence", self._logits(old), self._logits(new))

    def overshoot(self, logits: np.ndarray) -> ValueAndGradient:
        return self._sum("overshoot", self._logits(logits))


def distribution_of(output: Output) -> Distribution:
    if output.mixed:
        return Product(output.mixed)
    if not output.sizes:
        return Gaussian(output)
    return Bernoulli(output.width) if set(output.sizes) == {2} else Categorical(output.sizes)
