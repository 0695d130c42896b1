"""The distribution of a coagent's output, given its model's scores [B, units, width].

Drawing uses NumPy, whose calls are cheaper on a sampler's small batches. Scoring uses torch.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from coagent_rllib.network.outputs import Output

_EXCLUDED = -1e9


class Distribution(ABC):
    width: int  # scores for each unit
    logit_width: int  # what a table or a user's module gives for each unit

    def from_logits(self, logits: Tensor) -> Tensor:
        return logits

    def restrict(self, scores: Tensor, mask: Tensor) -> Tensor:
        """Rules out the outputs where `mask` [B, n] is 0."""
        return scores + _EXCLUDED * (1 - mask[:, None])

    def standard(self, raw: Tensor) -> Tensor:
        """Raw outputs in the form that `log_probability` reads."""
        return raw

    @abstractmethod
    def draw(self, scores: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Raw outputs [B, units, components]. Without `rng`, the most likely ones."""

    @abstractmethod
    def log_probability(self, scores: Tensor, outputs: Tensor) -> Tensor:
        """[B, units]"""

    @abstractmethod
    def entropy(self, scores: Tensor) -> Tensor:
        """[B, units]"""

    @abstractmethod
    def divergence(self, old: Tensor, new: Tensor) -> Tensor:
        """KL(old ‖ new), [B, units]"""


def _total(components: Tensor) -> Tensor:
    return components.squeeze(-1) if components.shape[-1] == 1 else components.sum(-1)


class Bernoulli(Distribution):
    """Binary components. One score each, the log-odds, halves the work in a large population."""

    def __init__(self, components: int) -> None:
        self.width, self.logit_width = components, 2 * components

    def from_logits(self, logits: Tensor) -> Tensor:
        return logits[..., 1::2] - logits[..., 0::2]

    def restrict(self, scores: Tensor, mask: Tensor) -> Tensor:
        return scores + _EXCLUDED * (mask[:, None, :1] - mask[:, None, 1:])

    def standard(self, raw: Tensor) -> Tensor:
        return 2 * raw - 1

    def draw(self, scores: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        if rng is None:
            return (scores > 0).astype(np.float32)
        # The sigmoid, written with tanh, which cannot overflow.
        return (rng.random(scores.shape, np.float32) < 0.5 + 0.5 * np.tanh(0.5 * scores)).astype(np.float32)

    def log_probability(self, scores: Tensor, outputs: Tensor) -> Tensor:
        return _total(functional.logsigmoid(scores * outputs))

    def entropy(self, scores: Tensor) -> Tensor:
        size = scores.abs()
        return _total(size * torch.sigmoid(-size) - functional.logsigmoid(size))

    def divergence(self, old: Tensor, new: Tensor) -> Tensor:
        def part(old: Tensor, new: Tensor) -> Tensor:
            return torch.sigmoid(old) * (functional.logsigmoid(old) - functional.logsigmoid(new))

        return _total(part(old, new) + part(-old, -new))


class Categorical(Distribution):
    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = sizes
        self.width = self.logit_width = sum(sizes)
        self._parts = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]

    def log_probabilities(self, scores: Tensor) -> Tensor:
        if len(self.sizes) == 1:
            # Over a short last axis torch's kernel is several times slower than over the first.
            return scores.transpose(0, 2).log_softmax(0).transpose(0, 2)
        return torch.cat([scores[..., part].log_softmax(-1) for part in self._parts], -1)

    def standard(self, raw: Tensor) -> Tensor:
        return raw.long() + torch.tensor([part.start for part in self._parts], device=raw.device)

    def draw(self, scores: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        noisy = scores if rng is None else scores + rng.gumbel(size=scores.shape)
        drawn = np.empty((*scores.shape[:2], len(self.sizes)), np.float32)
        for component, part in enumerate(self._parts):
            drawn[..., component] = noisy[..., part].argmax(-1)
        return drawn

    def log_probability(self, scores: Tensor, outputs: Tensor) -> Tensor:
        return _total(self.log_probabilities(scores).gather(-1, outputs))

    def entropy(self, scores: Tensor) -> Tensor:
        logs = self.log_probabilities(scores)
        return -(logs.exp() * logs).sum(-1)

    def divergence(self, old: Tensor, new: Tensor) -> Tensor:
        logs = self.log_probabilities(old)
        return (logs.exp() * (logs - self.log_probabilities(new))).sum(-1)


class Gaussian(Distribution):
    """Scores are means, then log standard deviations, on a scale where a bounded Box spans -1 to 1."""

    def __init__(self, output: Output) -> None:
        self.width = self.logit_width = 2 * output.width
        bounded = (output.low > -1e30) & (output.high < 1e30) & (output.low < output.high)
        low, high = np.where(bounded, output.low, -1), np.where(bounded, output.high, 1)
        self.centre, self.radius = ((high + low) / 2).astype(np.float32), ((high - low) / 2).astype(np.float32)

    def standard(self, raw: Tensor) -> Tensor:
        return (raw - raw.new_tensor(self.centre)) / raw.new_tensor(self.radius)

    def draw(self, scores: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        drawn, log_std = scores[..., : self.width // 2], scores[..., self.width // 2 :]
        if rng is not None:
            drawn = drawn + np.exp(log_std) * rng.standard_normal(drawn.shape, np.float32)
        return self.centre + self.radius * drawn

    def log_probability(self, scores: Tensor, outputs: Tensor) -> Tensor:
        mean, log_std = scores.chunk(2, -1)
        return _total(-0.5 * ((outputs - mean) * (-log_std).exp()).square() - log_std - 0.5 * np.log(2 * np.pi))

    def entropy(self, scores: Tensor) -> Tensor:
        return _total(scores.chunk(2, -1)[1] + 0.5 * np.log(2 * np.pi * np.e))

    def divergence(self, old: Tensor, new: Tensor) -> Tensor:
        (old_mean, old_log), (mean, log) = old.chunk(2, -1), new.chunk(2, -1)
        return _total(log - old_log + ((2 * old_log).exp() + (old_mean - mean).square()) * (-2 * log).exp() / 2 - 0.5)


def distribution_of(output: Output) -> Distribution:
    if not output.sizes:
        return Gaussian(output)
    return Bernoulli(output.width) if set(output.sizes) == {2} else Categorical(output.sizes)
