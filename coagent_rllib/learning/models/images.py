"""Convolutions for the images among a model's inputs."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from coagent_rllib.network.features import Segment

_LARGEST_SIDE = 7  # stride until the map is this small


class _Convolutions(nn.Module):
    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.shape, self.channels_last = shape, shape[2] <= shape[0]
        channels, height, width = (shape[2], *shape[:2]) if self.channels_last else shape
        self.layers = nn.Sequential()
        while len(self.layers) == 0 or max(height, width) > _LARGEST_SIDE:
            stride, more = 1 + (max(height, width) > _LARGEST_SIDE), min(64, 16 << len(self.layers) // 2)
            self.layers.extend([nn.Conv2d(channels, more, 3, stride, padding=1), nn.ReLU()])
            channels, height, width = more, (height - 1) // stride + 1, (width - 1) // stride + 1
        self.width = channels * height * width

    def forward(self, flat: Tensor) -> Tensor:
        images = flat.unflatten(1, self.shape)
        return self.layers(images.permute(0, 3, 1, 2) if self.channels_last else images).flatten(1)


class ImageEncoder(nn.Module):
    """Passes each image through its own convolutions, and the other columns through unchanged."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        super().__init__()
        self.widths = [segment.width for segment in segments]
        parts = [_Convolutions(segment.shape) if segment.image else nn.Identity() for segment in segments]
        self.parts = nn.ModuleList(parts)
        self.width = sum(getattr(part, "width", width) for part, width in zip(parts, self.widths, strict=True))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([part(x) for part, x in zip(self.parts, inputs.split(self.widths, 1), strict=True)], 1)
