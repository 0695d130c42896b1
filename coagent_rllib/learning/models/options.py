"""The settings that hold for every model, unless its coagent says otherwise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.layout.blueprint import DEFAULT_HIDDEN
from coagent_rllib.parsing import limits, values

_MOST_CHANNELS, _LARGEST_KERNEL = 4096, 256


class Filter(NamedTuple):
    """One convolution, as an entry of RLlib's `conv_filters` describes it."""

    channels: int
    kernel: tuple[int, int]
    stride: tuple[int, int]
    padding: str


class Initializer(NamedTuple):
    key: str  # the setting that gave it
    function: Callable[..., Any]
    arguments: Mapping[str, Any]

    @classmethod
    def read(cls, key: str, given: Any, arguments: Any) -> "Initializer":
        """Reads a function that fills a tensor, or the name of one in `torch.nn.init`."""
        from torch import nn  # a stored policy has no initializers, and opens without torch

        if not callable(given):
            names = [name for name in dir(nn.init) if name.endswith("_") and not name.startswith("_")]
            given = getattr(nn.init, values.choice(f"{values.text(given, key).rstrip('_')}_", key, names))
        return cls(key, given, values.mapping(arguments, f"{key}_kwargs"))


@dataclass(frozen=True)
class ModelOptions:
    """Holds the settings of all models. A pickle may lack the later fields, so each has a plain default."""

    hidden: tuple[int, ...] = DEFAULT_HIDDEN
    activation: str = "tanh"
    normalize_observations: bool = False
    initial_log_std: float | None = 0.0  # None: the variances of all components add up to 1
    head_hidden: tuple[int, ...] = ()  # further layers, after `hidden`
    head_activation: str = "relu"
    conv_filters: tuple[Filter, ...] = ()  # without any, the image's size decides
    conv_activation: str = "relu"
    initializers: tuple[Initializer, ...] = ()
    max_seq_len: int = 20  # executions of a recurrent coagent through which its gradient flows back
    # Shaped as RLlib's default module: no convolutions, the mask as a further input, and a spread from the last layer.
    as_rllib: bool = False

    def initialize(self, layers: str, weight: Any, bias: Any) -> None:
        """Fills one of the "conv", "fcnet" or "lstm" layers anew, if an initializer is set for those."""
        tensors = {f"{layers}_kernel_initializer": weight.detach(), f"{layers}_bias_initializer": bias.detach()}
        for key, function, arguments in self.initializers:
            try:
                if key in tensors:
                    function(tensors[key], **arguments)
            except (TypeError, ValueError, RuntimeError) as error:
                raise CoagentError(f"{key} failed: {error}. Check it and {key}_kwargs.") from error


def read_filters(data: Any) -> tuple[Filter, ...]:
    entries = values.items(data, "conv_filters")
    limits.require_within(len(entries), limits.LAYERS, "conv_filters", "Use fewer.")
    return tuple(map(_read_filter, entries))


def _read_filter(data: Any) -> Filter:
    key = "conv_filters"
    entry = values.items(data, key)
    if len(entry) not in (3, 4) or any(len(values.items(pair, key)) not in (1, 2) for pair in entry[1:3]):
        raise CoagentError(
            f"conv_filters has the entry {brief(data)}. Each is [channels, kernel, stride], with 'same' or 'valid' "
            "as an optional fourth. A kernel or a stride is one number or two.",
            (key,),
        )
    kernel, stride = ([values.whole(n, key, 1, _LARGEST_KERNEL) for n in values.items(p, key)] for p in entry[1:3])
    padding = values.choice(entry[3], key, ("same", "valid")) if entry[3:] else "same"
    return Filter(
        values.whole(entry[0], key, 1, _MOST_CHANNELS), (kernel[0], kernel[-1]), (stride[0], stride[-1]), padding
    )
