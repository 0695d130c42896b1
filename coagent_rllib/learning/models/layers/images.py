"""Convolutions for the images among a model's inputs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.models.activations import Activation
from coagent_rllib.learning.models.options import Filter, ModelOptions
from coagent_rllib.network.layout.features import Segment
from coagent_rllib.parsing import limits

_LARGEST_SIDE = 7  # stride until the map is this small


def is_image(segment: Segment, options: ModelOptions) -> bool:
    """Tells whether a segment passes through convolutions. With `conv_filters`, even a small board does."""
    return segment.image or (bool(options.conv_filters) and segment.observed and len(segment.shape) == 3)


class _Convolutions(nn.Module):
    def __init__(self, shape: tuple[int, ...], options: ModelOptions) -> None:
        super().__init__()
        # Filters are written for RLlib, where a square board with more planes than rows has its channels last too.
        square = bool(options.conv_filters) and shape[0] == shape[1]
        self.shape = shape
        self.channels_last = shape[2] <= shape[0] or square
        self.options = options
        self.layers = nn.Sequential()
        self.channels, *self.sides = (shape[2], *shape[:2]) if self.channels_last else shape
        for each in options.conv_filters:
            self._add_filter(each)
        while not options.conv_filters and (len(self.layers) == 0 or max(self.sides) > _LARGEST_SIDE):
            stride = 1 + (max(self.sides) > _LARGEST_SIDE)
            more = min(64, 16 << len(self.layers) // 2)
            self._add(nn.Conv2d(self.channels, more, 3, stride, padding=1))
            self.sides = [math.ceil(side / stride) for side in self.sides]
        self.width = self.channels * math.prod(self.sides)

    def _add_filter(self, given: Filter) -> None:
        axes = list(zip(self.sides, given.kernel, given.stride, strict=True))
        if given.padding == "same":
            rows, columns = ((math.ceil(side / stride) - 1) * stride + kernel - side for side, kernel, stride in axes)
            self.layers.append(nn.ZeroPad2d((columns // 2, columns - columns // 2, rows // 2, rows - rows // 2)))
            self.sides = [math.ceil(side / stride) for side, _, stride in axes]
        elif any(kernel > side for side, kernel, _ in axes):
            raise CoagentError(
                f"conv_filters has a kernel of {list(given.kernel)} where {self.sides} is left of the image "
                f"{self.shape}. Use a smaller kernel, or the padding 'same'."
            )
        else:
            self.sides = [(side - kernel) // stride + 1 for side, kernel, stride in axes]
        count = self.channels * given.channels * math.prod(given.kernel)
        limits.require_within(count, limits.PARAMETERS, "parameters in one of conv_filters", "Use fewer channels.")
        self._add(nn.Conv2d(self.channels, given.channels, given.kernel, given.stride))

    def _add(self, layer: nn.Conv2d) -> None:
        assert layer.bias is not None
        self.options.initialize("conv", layer.weight, layer.bias)
        self.layers.extend([layer, Activation(self.options.conv_activation)])
        self.channels = layer.out_channels

    def forward(self, flat: Tensor) -> Tensor:
        images = flat.unflatten(1, self.shape)
        return self.layers(images.permute(0, 3, 1, 2) if self.channels_last else images).flatten(1)


class ImageEncoder(nn.Module):
    """Passes each image through its own convolutions, and the other columns through unchanged."""

    def __init__(self, segments: Sequence[Segment], options: ModelOptions) -> None:
        super().__init__()
        self.widths = [segment.width for segment in segments]
        parts = [_Convolutions(s.shape, options) if is_image(s, options) else nn.Identity() for s in segments]
        self.parts = nn.ModuleList(parts)
        self.width = sum(getattr(part, "width", width) for part, width in zip(parts, self.widths, strict=True))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([part(x) for part, x in zip(self.parts, inputs.split(self.widths, 1), strict=True)], 1)
