"""What a user's RLModule and its spec say beyond the logits: saved weights are loaded, and the rest is warned of."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.apis import SelfSupervisedLossAPI

from coagent_rllib.errors import brief, warn
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.layers.decoding import examples
from coagent_rllib.learning.models.layers.user_module import UserModule, has_own_weights
from coagent_rllib.learning.models.moments import Standardiser
from coagent_rllib.learning.models.numpy.passes import device_of

# The classes that draw as a coagent does. RLlib derives those for several components from them under the same name.
_OUR_DISTRIBUTIONS = ("TorchCategorical", "TorchMultiCategorical", "TorchDiagGaussian", "TorchMultiDistribution")


def load_user_modules(models: Mapping[str, PolicyModel]) -> None:
    """Runs when training starts. A runner or a stored policy gets its weights from elsewhere, and needs no file."""
    for name, model in models.items():
        units = [unit for unit in model.modules() if isinstance(unit, UserModule) and unit.speaks_rllib]
        spec = model.blueprint.model.custom
        path = getattr(spec, "load_state_path", None)
        if isinstance(model.standardiser, Standardiser) and (path or _comes_with_weights(model)):
            warn(
                f"the module of {name!r} comes with weights, and normalize_observations rescales its inputs from the "
                "first update on. If it was trained on the env's own values, set normalize_observations=False."
            )
        if path:
            for unit in units:
                _load(unit, str(path), name)
        if units:
            for part in _unused_parts(units[0], spec):
                warn(f"the RLModule of {name!r}: {part}")


def _comes_with_weights(model: PolicyModel) -> bool:
    unit = next((part for part in model.modules() if isinstance(part, UserModule)), None)
    return unit is not None and has_own_weights(unit)


def _load(unit: UserModule, path: str, name: str) -> None:
    """Loads the spec's weights, or warns. An error would keep a checkpoint shut once that folder has gone."""
    lacking: list[str] = []  # which RLlib passes over
    hook = unit.module.register_load_state_dict_post_hook(lambda _, keys: lacking.extend(keys.missing_keys))
    try:
        unit.module.restore_from_path(path if "://" in path else str(Path(path).absolute()))
    except (OSError, RuntimeError, ValueError) as error:
        cause = " ".join(str(error).split())[:300].rstrip(".!")
        warn(f"load_state_path {path!r} gave {name!r} no weights: {cause}. Only a restored checkpoint makes up for it.")
        return
    finally:
        hook.remove()
    if lacking:
        warn(f"load_state_path {path!r} lacks {brief(lacking)} of {name!r}, which start untrained.")


def _unused_parts(unit: UserModule, spec: Any) -> Iterator[str]:
    module = unit.module
    for key, built in (("observation_space", unit.blueprint.input_space), ("action_space", module.action_space)):
        given = getattr(spec, key, None) if hasattr(spec, "module_class") else None
        if given is not None and given not in (built, getattr(module, key)):
            yield f"its spec's {key} has no effect, since the network says {brief(getattr(module, key))}. Remove it."
    settings = module.model_config
    if unit.space is None and isinstance(settings, Mapping) and settings.get("conv_filters"):
        yield "it has conv_filters, but gets the flat vector. Give the model as {'module': ..., 'input': 'space'}."
    if isinstance(module, SelfSupervisedLossAPI):
        yield "compute_self_supervised_loss has no effect: a coagent learns by its policy gradient alone."
    for kind in _other_distributions(module):
        yield (
            f"its distribution {kind} has no effect: action_dist_inputs are read as a categorical's logits, or a "
            "Gaussian's means and log standard deviations."
        )
    if methods := _other_forward_methods(unit):
        yield (
            f"what only {' and '.join(methods)} computes has no effect: a coagent both acts and learns by the "
            "action_dist_inputs of forward_train."
        )


def _other_distributions(module: Any) -> list[str]:
    found = []
    for use in ("train", "exploration", "inference"):
        try:
            kind = getattr(module, f"get_{use}_action_dist_cls")()
        except (ValueError, NotImplementedError):  # RLlib has no default for this space
            continue
        if kind is not None and not (
            kind.__module__.startswith("ray.") and any(name in kind.__name__ for name in _OUR_DISTRIBUTIONS)
        ):
            found.append(kind.__name__)
    return list(dict.fromkeys(found))


@torch.no_grad()
def _other_forward_methods(unit: UserModule) -> list[str]:
    inputs = examples(unit.blueprint, 2).to(device_of(unit))
    found = []
    with torch.random.fork_rng(devices=[]):
        logits = unit(inputs)[:, 0]
        for method in ("forward_exploration", "forward_inference"):
            try:
                result = getattr(unit.module, method)({Columns.OBS: unit.observation(inputs)})
            except Exception:  # a module that was written for coagents may have forward_train alone
                continue
            result = result or {}
            own = torch.as_tensor(result.get(Columns.ACTION_DIST_INPUTS, logits))
            same = own.shape == logits.shape and torch.allclose(own, logits, atol=1e-5, equal_nan=True)
            if Columns.ACTIONS in result or not same:
                found.append(method)
    return found
