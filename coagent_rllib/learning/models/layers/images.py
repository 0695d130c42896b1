"""Convolutions for the images among a model's inputs."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from coagent_rllib.learning.models.activations import Activation
from coagent_rllib.learning.models.options import ModelOptions
from coagent_rllib.learning.models.shapes import Convolutions, is_image
from coagent_rllib.network.layout.features import Segment


class _Convolutions(nn.Module):
    def __init__(self, shape: tuple[int, ...], options: ModelOptions) -> None:
        super().__init__()
        plan = Convolutions(shape, options)
        self.shape = shape
        self.channels_last = plan.channels_last
        self.width = plan.width
        self.layers = nn.Sequential()
        for inputs, (channels, kernel, stride, kind), padding, _ in plan.layers:
            if kind == "same":
                self.layers.append(nn.ZeroPad2d(padding))
            layer = nn.Conv2d(inputs, channels, kernel, stride, padding=int(kind == "around"))
            options.initialize("conv", layer.weight, layer.bias)
            self.layers.extend([layer, Activation(options.conv_activation)])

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
