"""Running means and variances, kept as buffers so that they travel with a model's weights."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from coagent_rllib.network.features import Segment

_CLIP = 10.0


class Moments(nn.Module):
    count: Tensor
    mean: Tensor
    variance: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("count", torch.zeros(1, dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(width, dtype=torch.float64))
        self.register_buffer("variance", torch.ones(width, dtype=torch.float64))

    def absorb(self, rows: np.ndarray) -> None:
        """Merges rows [B, width] in, by Chan's formula."""
        if not len(rows):
            return
        variance, mean = torch.var_mean(torch.as_tensor(rows, device=self.mean.device), dim=0, correction=0)
        self.count += len(rows)
        share, gap = len(rows) / self.count, mean - self.mean
        self.mean += share * gap
        self.variance.copy_((1 - share) * (self.variance + share * gap.square()) + share * variance)


class Standardiser(Moments):
    """Standardises the real-valued columns that come from the env, and leaves the others alone."""

    chosen: Tensor

    def __init__(self, segments: Sequence[Segment]) -> None:
        chosen = np.repeat([s.observed and not s.sizes for s in segments], [s.width for s in segments])
        super().__init__(len(chosen))
        self.register_buffer("chosen", torch.as_tensor(chosen), persistent=False)

    def terms(self) -> tuple[Tensor, Tensor, Tensor]:
        shift = torch.where(self.chosen, self.mean, 0)
        gain = torch.where(self.chosen, (self.variance + 1e-8).rsqrt(), 1)
        return shift.float(), gain.float(), torch.where(self.chosen, _CLIP, torch.inf)

    def forward(self, inputs: Tensor) -> Tensor:
        shift, gain, limit = self.terms()
        return torch.clamp((inputs - shift) * gain, -limit, limit)


def preparation(standardiser: Standardiser | None) -> Callable[[np.ndarray], np.ndarray]:
    """Returns the standardiser in NumPy, at its present moments. Columns past its own, a mask, are left alone."""
    if standardiser is None:
        return lambda inputs: inputs
    shift, gain, high = (term.cpu().numpy()[None] for term in standardiser.terms())  # a single row needs no broadcast
    width, low = shift.size, -high

    def prepare(inputs: np.ndarray) -> np.ndarray:
        if inputs.shape[1] > width:
            return np.concatenate([prepare(inputs[:, :width]), inputs[:, width:]], axis=1)
        own = inputs - shift
        own *= gain
        return np.minimum(np.maximum(own, low, out=own), high, out=own)

    return prepare


def standardiser_for(segments: Sequence[Segment], wanted: bool) -> Standardiser | None:
    return Standardiser(segments) if wanted and any(s.observed and not s.sizes for s in segments) else None
