"""Puts a model's layers together, for policies and critics alike."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from coagent_rllib.learning.models.layers.dense import Dense
from coagent_rllib.learning.models.layers.images import ImageEncoder
from coagent_rllib.learning.models.options import ModelOptions
from coagent_rllib.learning.models.shapes import has_convolutions, hidden_layers
from coagent_rllib.network.layout.features import Segment
from coagent_rllib.network.model import Model


class PerUnit(nn.ModuleList):
    """A population whose units cannot be computed as one."""

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([unit(inputs) for unit in self], 1)


def layers_for(
    model: Model, options: ModelOptions, segments: Sequence[Segment], outputs: int, units: int, last_gain: float
) -> nn.Module:
    """Builds a linear model or an MLP, with convolutions first if it reads images."""
    hidden = hidden_layers(model, options)

    def dense(inputs: int, units: int) -> Dense:
        made = Dense((inputs, *hidden.widths, outputs), units, hidden.activations, last_gain)
        if options.initializers:
            for layer in made.layers[: hidden.before_head]:
                for weight, bias in zip(
                    layer.weight.detach().chunk(units), layer.bias.detach().chunk(units), strict=True
                ):
                    options.initialize("fcnet", weight, bias)
        return made

    if not has_convolutions(model, options, tuple(segments)):
        return dense(sum(segment.width for segment in segments), units)
    encoders = [ImageEncoder(segments, options) for _ in range(units)]
    return PerUnit(nn.Sequential(encoder, dense(encoder.width, 1)) for encoder in encoders)
