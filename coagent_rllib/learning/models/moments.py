"""Running statistics of inputs and returns, kept as buffers so that they travel with a model's weights."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from coagent_rllib.learning.models.shapes import INPUT_LIMIT
from coagent_rllib.network.layout.features import Segment

_REPEATED = 2048  # numbers in a batch up to which its terms are repeated, since NumPy is slow to broadcast a short row


class Moments(nn.Module):
    count: Tensor
    mean: Tensor
    variance: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        self.register_buffer("count", torch.zeros(1, dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(width, dtype=torch.float64))
        self.register_buffer("variance", torch.ones(width, dtype=torch.float64))

    def add_samples(self, rows: np.ndarray) -> None:
        """Merges rows [B, width] in, by Chan's formula."""
        if not len(rows):
            return
        weights = np.full(len(rows), 1 / len(rows))  # a product sums columns far faster than `mean` or torch does
        centred = rows - rows[:1].astype(np.float64)  # so a constant column has a variance of exactly 0
        centred -= (shift := weights.dot(centred))
        spread = weights.dot(np.square(centred, out=centred))
        mean = self.mean.new_tensor(rows[0] + shift)
        variance = self.mean.new_tensor(spread)
        self.count += len(rows)
        share = len(rows) / self.count
        gap = mean - self.mean
        self.mean += share * gap
        self.variance.copy_((1 - share) * (self.variance + share * gap.square()) + share * variance)


class _Scaler(nn.Module):
    """Has buffers that the weights of earlier releases lack."""

    def as_released(self) -> dict[str, Tensor]:
        """Returns those buffers, with the values under which such weights go on reading their inputs as they did."""
        raise NotImplementedError

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        for key, tensor in self.as_released().items():
            state.setdefault(prefix + key, tensor)
        super()._load_from_state_dict(state, prefix, *arguments)


class Standardiser(Moments, _Scaler):
    """Standardises the real-valued columns that come in units of their own, and leaves the others alone.

    Before policy format 4, `version` 0, it took only the env's columns, and took a small spread for none.
    """

    observed: Tensor
    standardised: Tensor
    version: Tensor

    def __init__(self, segments: Sequence[Segment]) -> None:
        widths = [segment.width for segment in segments]
        super().__init__(sum(widths))
        for key in ("observed", "standardised"):
            chosen = np.repeat([getattr(segment, key) and not segment.sizes for segment in segments], widths)
            self.register_buffer(key, torch.as_tensor(chosen), persistent=False)
        self.register_buffer("version", torch.ones(1, dtype=torch.float64))

    def as_released(self) -> dict[str, Tensor]:
        unused = {} if self.observed.any() else self.state_dict()  # there was no standardiser at all
        return {**unused, "version": torch.zeros_like(self.version)}

    def widen(self, rows: np.ndarray, limit: float) -> None:
        """Raises each variance until these rows lie within `limit` spreads.

        An entry that is seldom other than 0, such as a contact force, would otherwise drown the rest when it is.
        """
        if len(rows):
            furthest = self.mean.new_tensor(np.abs(rows - self.mean.cpu().numpy()).max(axis=0))
            self.variance.copy_(self.variance.maximum((furthest / limit).square()))

    def terms(self) -> tuple[Tensor, Tensor, Tensor]:
        chosen, floor = (self.standardised, 1e-12) if self.version.item() else (self.observed, 1e-8)
        shift = torch.where(chosen, self.mean, 0)
        gain = torch.where(chosen, (self.variance + floor).rsqrt(), 1)
        return shift.float(), gain.float(), torch.where(chosen, INPUT_LIMIT, torch.inf)

    def forward(self, inputs: Tensor) -> Tensor:
        shift, gain, limit = self.terms()
        return torch.clamp((inputs - shift) * gain, -limit, limit)


class ByteRange(_Scaler):
    """Scales each uint8 observation by the range that it uses, where the board has divided it by 255.

    A grid of small codes is often declared up to 255, so only its values tell it from an image. The range is the least
    of 1, 3, 7, ..., 255 that holds all seen so far, and so seldom changes.
    """

    seen: Tensor
    range: Tensor

    def __init__(self, segments: Sequence[Segment]) -> None:
        super().__init__()
        ends = np.cumsum([segment.width for segment in segments]).tolist()
        self.width = ends[-1]
        self._places = [slice(end - s.width, end) for s, end in zip(segments, ends, strict=True) if s.pixels]
        self.register_buffer("seen", torch.zeros(len(self._places)))
        self.register_buffer("range", torch.full((len(self._places),), 255.0))

    def add_samples(self, rows: np.ndarray) -> None:
        if len(rows):
            self.seen.copy_(
                self.seen.maximum(self.seen.new_tensor([rows[:, place].max() * 255 for place in self._places]))
            )
            wanted = (self.seen.round() + 1).log2().ceil().exp2().clamp(max=256) - 1
            self.range.copy_(torch.where(wanted > 0, wanted, self.range))

    def terms(self) -> tuple[Tensor, Tensor, Tensor]:
        gain = self.range.new_ones(self.width)
        limit = self.range.new_full((self.width,), torch.inf)
        for place, own in zip(self._places, self.range, strict=True):
            gain[place], limit[place] = 255 / own, INPUT_LIMIT if own < 255 else torch.inf
        return torch.zeros_like(gain), gain, limit

    forward = Standardiser.forward

    def as_released(self) -> dict[str, Tensor]:
        return {key: torch.full_like(tensor, 255) for key, tensor in self.state_dict().items()}


def preparation(standardiser: Standardiser | ByteRange | None) -> Callable[[np.ndarray], np.ndarray]:
    """Returns the standardiser in NumPy, at its present moments. Columns past its own, a mask, are left alone."""
    if standardiser is None or (isinstance(standardiser, ByteRange) and bool((standardiser.range == 255).all())):
        return lambda inputs: inputs
    shift, gain, high = (term.cpu().numpy() for term in standardiser.terms())
    width = shift.size
    most = max(1, _REPEATED // max(1, shift.size))
    shift, gain, low, high = (term[None].repeat(most, 0) for term in (shift, gain, -high, high))

    def prepare(inputs: np.ndarray) -> np.ndarray:
        if inputs.shape[1] > width:
            return np.concatenate([prepare(inputs[:, :width]), inputs[:, width:]], axis=1)
        rows = len(inputs) if len(inputs) <= most else 1
        own = inputs - shift[:rows]
        own *= gain[:rows]
        return np.minimum(np.maximum(own, low[:rows], out=own), high[:rows], out=own)

    return prepare


def standardiser_for(segments: Sequence[Segment], wanted: bool) -> Any:
    """Returns what scales a model's inputs, if anything does: a `Standardiser`, or else a `ByteRange`."""
    if wanted and any(segment.standardised for segment in segments):
        return Standardiser(segments)
    return ByteRange(segments) if any(segment.pixels for segment in segments) else None
