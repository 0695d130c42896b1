"""RLlib's `model_config`, as the options of every model."""

import dataclasses
from typing import Any

from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

from coagent_rllib.architectures import resolve
from coagent_rllib.errors import CoagentError, brief, label_of, located, suggest, warn
from coagent_rllib.learning.models.options import Initializer, ModelOptions, read_filters
from coagent_rllib.learning.models.shapes import is_image
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.lstm import plain_coagents, with_lstm
from coagent_rllib.network.model import GATES, Model, read_activation, read_hidden
from coagent_rllib.network.network import Network
from coagent_rllib.parsing import values
from coagent_rllib.rllib.settings.unsupported import refuse


def _activation(value: Any, key: str) -> str:
    return read_activation("linear" if value is None else value, key)


# Each key, with its field of ModelOptions and its reader.
_SERVED: dict[str, tuple[str, Any]] = {
    "fcnet_hiddens": ("hidden", read_hidden),
    "fcnet_activation": ("activation", _activation),
    "head_fcnet_hiddens": ("head_hidden", read_hidden),
    "head_fcnet_activation": ("head_activation", _activation),
    "conv_filters": ("conv_filters", lambda value, key: read_filters(value)),
    "conv_activation": ("conv_activation", _activation),
    "max_seq_len": ("max_seq_len", lambda value, key: values.whole(value, key, 1)),
}
_INITIALIZERS = [f"{layers}_{part}_initializer" for layers in ("fcnet", "conv", "lstm") for part in ("kernel", "bias")]
OF_USE_LSTM = ("use_lstm", "lstm_cell_size", "lstm_use_prev_action", "lstm_use_prev_reward")
_WARNED_OF = ("vf_share_layers", "free_log_std")
_RENAMED = {
    "post_fcnet_hiddens": "head_fcnet_hiddens",
    "post_fcnet_activation": "head_fcnet_activation",
    "fcnet_weights_initializer": "fcnet_kernel_initializer",
    "fcnet_weights_initializer_config": "fcnet_kernel_initializer_kwargs",
}


def model_options(config: Any) -> ModelOptions:
    """Reads `model_config`, which holds for every MLP that does not say otherwise."""
    with located("model_config"):
        given = _given(config)
        _check_keys(given)
        settings = {field: read(given[key], key) for key, (field, read) in _SERVED.items() if key in given}
        settings["initializers"] = tuple(
            Initializer.read(key, given[key], given.get(f"{key}_kwargs")) for key in _INITIALIZERS if given.get(key)
        )
    log_std = getattr(config, "initial_log_std", 0.0)  # a config pickled by version 1 has none
    log_std = None if log_std == "auto" else values.number(log_std, "initial_log_std", -10, 10)
    return ModelOptions(normalize_observations=config.normalize_observations, initial_log_std=log_std, **settings)


def network_of(config: Any) -> Network:
    """Returns the config's network as it is trained, and so with `use_lstm` applied."""
    with located("network"):
        network = resolve(config.network)
    with located("model_config"):
        return with_lstm(network, _given(config))


def _given(config: Any) -> dict[str, Any]:
    given = config._model_config
    return values.mapping(dataclasses.asdict(given) if isinstance(given, DefaultModelConfig) else given, "model_config")


def _check_keys(given: dict[str, Any]) -> None:
    defaults = dataclasses.asdict(DefaultModelConfig())
    for key, value in given.items():
        if key in _RENAMED:
            raise CoagentError(f"{key} is an old name of RLlib's. Today's key is {_RENAMED[key]}.", (key,))
        if key not in defaults:
            raise CoagentError(
                f"model_config has no key {brief(key)}. {suggest(key, defaults)} "
                "A module of your own takes its settings from its RLModuleSpec.",
                (label_of(key),),
            )
        if key in (*_SERVED, *_INITIALIZERS, *OF_USE_LSTM, *_WARNED_OF) or value == defaults[key]:
            continue
        if (initializer := key.removesuffix("_kwargs")) not in _INITIALIZERS:
            raise refuse(key, value, "Give a coagent your own module as its 'model'.")
        if value and not given.get(initializer):
            raise refuse(key, value, f"Set {initializer} too.")


def warn_of_model_settings(config: Any, wiring: Wiring) -> None:
    """Warns of settings that no model follows. A DefaultModelConfig sets two of them where nobody chose them."""
    given, options = _given(config), model_options(config)
    chosen = not isinstance(config._model_config, DefaultModelConfig)
    if given.get("vf_share_layers"):
        warn("vf_share_layers=True has no effect: the critic shares no layer with any coagent. Set it to False.")
    gaussian = [blueprint.model.kind for blueprint in wiring.blueprints.values() if not blueprint.output.sizes]
    if not given.get("free_log_std", True) and (chosen or gaussian):
        warn(
            "free_log_std=False has no effect: a Gaussian output's spread does not depend on the inputs. "
            "Set it to True, or give the coagent a model of your own."
        )
    if options.initial_log_std and set(gaussian) == {"custom"}:
        warn("initial_log_std has no effect: a model of your own gives its own log standard deviations.")
    readers = [(blueprint.model, blueprint.segments) for blueprint in wiring.blueprints.values()]
    readers += [] if config.critic == "none" else [(Model.read(config.critic_model), wiring.critic_segments)]
    deep = ("mlp", *GATES)
    images = any(is_image(segment, options) for model, own in readers if model.kind in deep for segment in own)
    defaults = vars(DefaultModelConfig())
    if not images and (unused := [key for key in given if key.startswith("conv_") and given[key] != defaults[key]]):
        warn(f"{unused[0]} has no effect: no MLP reads an image, which is a Box of three dimensions.")
    changed = [key for key in given if ("lstm" in key or key == "max_seq_len") and given[key] != defaults[key]]
    for key in changed:
        if reason := _why_unused(key, config, wiring):
            warn(f"{key} has no effect: {reason}")


def _why_unused(key: str, config: Any, wiring: Wiring) -> str | None:
    if key == "use_lstm" and not plain_coagents(resolve(config.network)):
        return "every coagent has a model of its own. Give one 'model: lstm'."
    if key in OF_USE_LSTM:
        return None if _given(config).get("use_lstm") else "use_lstm is not set."
    if key == "max_seq_len":
        return None if wiring.recurrent else "no coagent is recurrent. Set use_lstm, or give one 'model: gru'."
    return None if any(node.coagent.model.kind in GATES for node in wiring.recurrent) else "no model is gru or lstm."
