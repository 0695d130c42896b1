"""The stored form of a policy: policy.json and weights.safetensors. Neither can hold code, only its name."""

import importlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from coagent_rllib.errors import CoagentError, brief, located
from coagent_rllib.learning.models import ModelOptions
from coagent_rllib.learning.models.choosing import ActingModel
from coagent_rllib.learning.models.frozen.conversion import with_weights
from coagent_rllib.learning.models.frozen.model import FrozenModel
from coagent_rllib.learning.models.options import read_filters
from coagent_rllib.network.functions import function_modules, with_folder
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.lstm import plain_coagents
from coagent_rllib.network.model import Model, read_activation, read_hidden
from coagent_rllib.network.network import Network
from coagent_rllib.own_files import replacing
from coagent_rllib.parsing import values
from coagent_rllib.parsing.plain_data import PYTHON, from_plain, holds_python, key_to_plain, to_plain
from coagent_rllib.parsing.spaces import leaves, space_from_data, space_to_data
from coagent_rllib.policy import connector_data
from coagent_rllib.policy.connectors import Connectors
from coagent_rllib.simulators.imports import folder_of
from coagent_rllib.simulators.source_digests import read_digests, relative

FORMAT_VERSION = 4
DESCRIPTION, WEIGHTS = "policy.json", "weights.safetensors"
_ENV_KEYS = ("id", "config", "wrappers", "folder", "relative_folder", "digests", "copies")
# Those that outlast the start of training.
_OPTIONS = (
    *("hidden", "activation", "normalize_observations"),
    *("head_hidden", "head_activation", "conv_filters", "conv_activation", "as_rllib"),  # which older files lack
)
_LARGEST_DESCRIPTION = 2**28


def require_storable(wiring: Wiring) -> None:
    """Refuses spaces whose keys would not come back from a file."""
    for space in (wiring.observation_space, wiring.action_space):
        for key in (key for path, _ in leaves(space) for key in path if holds_python(key_to_plain(key))):
            raise CoagentError(
                f"the env has the key or agent {brief(key)}, a {type(key).__name__}, which a policy's file cannot "
                "hold. Use text, numbers, members of an Enum or tuples of those."
            )


def write(
    folder: Path,
    wiring: Wiring,
    models: Mapping[str, ActingModel],
    env: Mapping[str, Any] | None,
    connectors: Connectors,
) -> None:
    arrays: dict[str, Any] = {}
    network = wiring.network.to_dict()
    for coagent in network["coagents"].values():
        if isinstance(coagent.get("model"), dict):
            coagent["model"].pop("logits", None)  # the weights hold the table
    options = next((model.options for model in models.values()), ModelOptions())
    description = {
        "format_version": FORMAT_VERSION,
        "network": network,
        "observation_space": space_to_data(wiring.observation_space),
        "action_space": space_to_data(wiring.action_space),
        "models": {key: getattr(options, key) for key in _OPTIONS},
        "env": env and to_plain({**env, **_way_to_code(env, folder)}),
        "connectors": connector_data.to_data(connectors, arrays),
    }
    text = json.dumps(description, indent=1, ensure_ascii=False, default=lambda _: PYTHON)
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in ((WEIGHTS, _saved(models, arrays)), (DESCRIPTION, text.encode())):
        with replacing(folder / name) as partial:
            partial.write_bytes(content)


def _saved(models: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> bytes:
    if all(isinstance(model, FrozenModel) for model in models.values()):
        own = {f"{name}/{key}": array for name, model in models.items() for key, array in model.arrays.items()}
        return safetensors.numpy.save({key: np.array(array, order="C") for key, array in (own | dict(arrays)).items()})
    import torch
    from safetensors.torch import save  # a user's module may have types that NumPy lacks

    tensors: dict[str, Any] = dict(arrays)
    for name, model in models.items():
        state = model.arrays if isinstance(model, FrozenModel) else model.state_dict()
        tensors |= {f"{name}/{key}": tensor for key, tensor in state.items()}
    return save(
        {key: torch.as_tensor(one).cpu().clone(memory_format=torch.contiguous_format) for key, one in tensors.items()}
    )


def read(
    path: Path, network: Network | None
) -> tuple[Wiring, dict[str, ActingModel], Mapping[str, Any] | None, Connectors]:
    folder = next((place for place in (path, path / "policy") if (place / DESCRIPTION).is_file()), None)
    if folder is None:
        raise CoagentError(f"{path} holds no policy. Give a run folder, a checkpoint or the policy folder inside one.")
    with located(label=str(folder / DESCRIPTION)):
        description = _description(folder / DESCRIPTION)
        if network is None:
            if PYTHON in json.dumps(description["network"]):
                raise CoagentError(
                    "its network has Python functions or modules, which a file cannot hold. "
                    "Pass it in: CoagentPolicy.load(path, network=network)."
                )
            network = Network.from_dict(description["network"])
        else:
            network = _as_trained(network, description["network"])
        env = _env(description, folder)
        if modules := function_modules(data := network.to_dict()):
            found = folder_of(modules, [Path(str(env.get("folder") or ".")), Path.cwd()])
            network = Network.from_dict(with_folder(data, found))
        if holds_python([description["observation_space"], description["action_space"]]):
            raise CoagentError(
                "the keys of its spaces are Python objects, which the file does not hold. Resume the run, or restore "
                "the checkpoint and use CoagentPolicy.from_algorithm."
            )
        spaces = (space_from_data(description[key], key) for key in ("observation_space", "action_space"))
        wiring = Wiring(network, *spaces)
        options = _options(description["models"])
    with located(label=str(folder / WEIGHTS)):
        models, arrays = _loaded(wiring, options, folder / WEIGHTS)
    with located(label=str(folder / DESCRIPTION)):
        connectors = connector_data.from_data(description.get("connectors"), arrays, wiring)  # version 1 has none
    return wiring, models, env or None, connectors


def _way_to_code(env: Mapping[str, Any], folder: Path) -> dict[str, str]:
    return {"relative_folder": relative(str(env["folder"]), folder)} if env.get("folder") else {}


def _env(description: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Reads the env. Its modules are taken from their place relative to the policy, if they are there."""
    data = from_plain(description["env"]) if int(description["format_version"]) >= 3 else description["env"]
    env = values.mapping(data, "env", _ENV_KEYS)
    if (way := env.pop("relative_folder", None)) is not None:
        near = (folder / values.text(way, "relative_folder")).resolve()
        names = read_digests(env.get("digests"))
        if any((near / name).is_file() for name in names):
            env["folder"] = str(near)
    return env


def _as_trained(network: Network, stored: Any) -> Network:
    """Gives the coagents of the user's network the models and inputs that `use_lstm` gave them in training."""
    data = network.to_dict()
    known = values.mapping(values.mapping(stored, "network").get("coagents"), "coagents")
    for name in plain_coagents(network):
        own = values.mapping(known.get(name), name)
        if isinstance(own.get("model"), dict) and own["model"].get("kind") == "lstm":
            data["coagents"][name] |= {"model": own["model"], "inputs": own.get("inputs", [])}
    return Network.from_dict(data)


def _description(file: Path) -> dict[str, Any]:
    if file.stat().st_size > _LARGEST_DESCRIPTION:
        raise CoagentError(f"it is larger than the limit of {_LARGEST_DESCRIPTION:,} bytes.")
    try:
        data = values.mapping(json.loads(file.read_bytes()), "a policy")
    except (ValueError, RecursionError) as error:
        raise CoagentError(f"it is cut short or damaged ({error}). Copy it again from the run.") from None
    version = values.whole(data.get("format_version"), "format_version", 1)
    if version > FORMAT_VERSION:
        raise CoagentError(
            f"it has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade coagent-rllib."
        )
    if missing := {"network", "observation_space", "action_space", "models", "env"} - data.keys():
        raise CoagentError(f"it lacks {brief(sorted(missing))}. Copy it again from the run.")
    return data


def _options(data: Any) -> ModelOptions:
    data = values.mapping(data, "models", _OPTIONS)
    model = Model.read({"hidden": data.get("hidden"), "activation": data.get("activation")})
    normalize = values.flag(data.get("normalize_observations"), "normalize_observations")
    return ModelOptions(
        model.hidden or (),
        str(model.activation),
        normalize,
        head_hidden=read_hidden(data.get("head_hidden"), "head_hidden"),
        head_activation=read_activation(data.get("head_activation", "relu"), "head_activation"),
        conv_filters=read_filters(data.get("conv_filters")),
        conv_activation=read_activation(data.get("conv_activation", "relu"), "conv_activation"),
        as_rllib=values.flag(data.get("as_rllib", False), "as_rllib"),
    )


def _loaded(wiring: Wiring, options: ModelOptions, file: Path) -> tuple[dict[str, ActingModel], dict[str, Any]]:
    """Returns the models, and the arrays that belong to connectors. Only a user's module needs torch."""
    own_modules = any(blueprint.model.kind == "custom" for blueprint in wiring.blueprints.values())
    load = importlib.import_module("safetensors.torch" if own_modules else "safetensors.numpy").load
    try:
        tensors = load(file.read_bytes())
    except (OSError, SafetensorError, KeyError) as error:
        raise CoagentError(f"it is missing, cut short or damaged ({error}). Copy it again from the run.") from None
    arrays = {key: np.asarray(tensors.pop(key)) for key in list(tensors) if key.startswith(connector_data.PREFIX)}
    states: dict[str, dict[str, Any]] = {name: {} for name in wiring.blueprints}
    for key, tensor in tensors.items():
        name, _, inner = key.partition("/")
        if name not in states:
            raise CoagentError(f"it holds weights for {brief(name)}, which the network does not have.")
        states[name][inner] = tensor
    models: dict[str, ActingModel] = {}
    for name, blueprint in wiring.blueprints.items():
        try:
            if own_modules:
                models[name] = with_weights(name, blueprint, options, states[name])
            else:
                models[name] = FrozenModel(blueprint, options, states[name])
        except (RuntimeError, CoagentError) as error:
            raise CoagentError(f"its weights do not fit coagent {name!r}: {error}") from None
    return models, arrays
