"""Which layers a built-in model has. The models in torch and the frozen ones are both built from this."""

import math
from typing import NamedTuple

from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.models.options import Filter, ModelOptions
from coagent_rllib.network.layout.blueprint import DEFAULT_ENCODER, Blueprint
from coagent_rllib.network.layout.features import Segment
from coagent_rllib.network.model import Model
from coagent_rllib.parsing import limits

INPUT_LIMIT = 10.0  # of a scaled input
_LARGEST_SIDE = 7  # stride until the map is this small
_LAST_GAIN = 0.01  # policies start close to uniform


def last_gain(blueprint: Blueprint) -> float:
    """Returns the scale of a policy's last weights before training."""
    return 0 if blueprint.model.prior or blueprint.corrects else _LAST_GAIN


class Hidden(NamedTuple):
    widths: tuple[int, ...]
    activations: list[str]
    before_head: int  # how many of the layers come before those of RLlib's `head_fcnet_hiddens`


def hidden_layers(model: Model, options: ModelOptions) -> Hidden:
    hidden = () if model.kind == "linear" else options.hidden if model.hidden is None else model.hidden
    head = options.head_hidden if model.kind == "mlp" and model.hidden is None else ()
    activations = [model.activation or options.activation] * len(hidden)
    activations += [model.activation or options.head_activation] * len(head)
    return Hidden((*hidden, *head), activations, len(hidden))


def encoder_of(recurrent: Model) -> Model:
    """Describes the layers before a recurrent model's cell."""
    return Model("mlp", DEFAULT_ENCODER if recurrent.hidden is None else recurrent.hidden, recurrent.activation)


def is_image(segment: Segment, options: ModelOptions) -> bool:
    """Tells whether a segment passes through convolutions. With `conv_filters`, even a small board does."""
    return segment.image or (bool(options.conv_filters) and segment.observed and len(segment.shape) == 3)


def has_convolutions(model: Model, options: ModelOptions, segments: tuple[Segment, ...]) -> bool:
    return model.kind != "linear" and not options.as_rllib and any(is_image(one, options) for one in segments)


class Convolution(NamedTuple):
    inputs: int  # channels
    filter: Filter  # whose padding is "same", "valid", or "around": 1 on every side
    padding: tuple[int, int, int, int]  # left, right, top and bottom
    sides: tuple[int, ...]  # of its result


class Convolutions:
    """The layers for an image of that shape. `width` is the size of their result."""

    def __init__(self, shape: tuple[int, ...], options: ModelOptions) -> None:
        # Filters are written for RLlib, where a square board with more planes than rows has its channels last too.
        square = bool(options.conv_filters) and shape[0] == shape[1]
        self.shape = shape
        self.channels_last = shape[2] <= shape[0] or square
        self.layers: list[Convolution] = []
        self._channels, *self._sides = (shape[2], *shape[:2]) if self.channels_last else shape
        for each in options.conv_filters:
            self._add(each)
        while not options.conv_filters and (not self.layers or max(self._sides) > _LARGEST_SIDE):
            stride = 1 + (max(self._sides) > _LARGEST_SIDE)
            self._add(Filter(min(64, 16 << len(self.layers)), (3, 3), (stride, stride), "around"))
        self.width = self._channels * math.prod(self._sides)

    def _add(self, given: Filter) -> None:
        axes = list(zip(self._sides, given.kernel, given.stride, strict=True))
        sides = [math.ceil(side / stride) for side, _, stride in axes]
        if given.padding == "around":
            padding = 1, 1, 1, 1
        elif given.padding == "same":
            rows, columns = ((math.ceil(side / stride) - 1) * stride + kernel - side for side, kernel, stride in axes)
            padding = columns // 2, columns - columns // 2, rows // 2, rows - rows // 2
        elif any(kernel > side for side, kernel, _ in axes):
            raise CoagentError(
                f"conv_filters has a kernel of {list(given.kernel)} where {self._sides} is left of the image "
                f"{self.shape}. Use a smaller kernel, or the padding 'same'."
            )
        else:
            padding = 0, 0, 0, 0
            sides = [(side - kernel) // stride + 1 for side, kernel, stride in axes]
        count = self._channels * given.channels * math.prod(given.kernel)
        limits.require_within(count, limits.PARAMETERS, "parameters in one of conv_filters", "Use fewer channels.")
        self.layers.append(Convolution(self._channels, given, padding, tuple(sides)))
        self._channels = given.channels
        self._sides = sides
