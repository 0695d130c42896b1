"""Finds the policies of an earlier run that a new one can start from: `train --init`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

from coagent_rllib.errors import CoagentError, located, warn
from coagent_rllib.experiment.files.experiment import BASELINES, Experiment
from coagent_rllib.learning.models import ModelOptions, PolicyModel, build_models
from coagent_rllib.learning.models.moments import Standardiser
from coagent_rllib.learning.preset.keys import AUTO
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.model import GATES
from coagent_rllib.policy.trained import CoagentPolicy

_MOST_NAMED = 8


class WarmStart(NamedTuple):
    run: Path
    models: dict[str, PolicyModel]  # those that fit, with their observation moments
    skipped: dict[str, str]  # why each other policy starts anew
    new_noise: list[str]  # the policies that do not explore as they did in that run

    def to_data(self) -> dict[str, Any]:
        return {"run": str(self.run.absolute()), "loaded": list(self.models), "skipped": self.skipped}

    def summary(self) -> str:
        loaded = f"Starting from the weights of {self.run} for {_some([*map(repr, self.models)], ', ')}."
        if self.new_noise:
            loaded += f" The noise of {_some([*map(repr, self.new_noise)], ', ')} now follows initial_log_std."
        return f"{loaded} Starting anew: {_reasons(self.skipped)}." if self.skipped else loaded


def fitted_to(run: Path, experiment: Experiment) -> Experiment:
    """Keeps `preset: auto` from choosing another activation than the one that the run's weights were trained with."""
    models = experiment.config.get("model_config") or {}
    if experiment.config.get("preset") != AUTO or "fcnet_activation" in models:
        return experiment
    with located(label="--init"):
        options = next(iter(CoagentPolicy.load(run).models.values())).options
    return experiment.with_values({"config.preset": AUTO, "config.model_config.fcnet_activation": options.activation})


def warm_start(run: Path, experiment: Experiment, options: ModelOptions) -> WarmStart:
    with located(label="--init"):
        if experiment.algorithm in BASELINES:
            raise CoagentError(f"{experiment.algorithm} trains RLlib's own modules, which no policy fits. Use ppo.")
        policy = CoagentPolicy.load(run)
        with torch.random.fork_rng(devices=[]):
            wanted = build_models(experiment.wiring, options)
        skipped = {name: why for name, model in wanted.items() if (why := _misfit(policy.models.get(name), model))}
        if len(skipped) == len(wanted):
            known = _some([*map(repr, policy.models)], ", ")
            raise CoagentError(f"no policy can start from {run}, which has {known}: {_reasons(skipped)}.")
    models = {name: policy.models[name] for name in wanted if name not in skipped}
    if changed := [repr(name) for name, model in models.items() if _activation(model) != _activation(wanted[name])]:
        warn(f"{run} trained {_some(changed, ', ')} with another activation, so the same weights act differently here.")
    if policy.connectors.filters.change_observation or policy.connectors.filters.of_coagents:
        warn(f"{run} was trained behind connectors that this run lacks, so the same weights act differently here.")
    on_device = experiment.config.get("hz") is not None
    return WarmStart(run, models, skipped, _set_noise(models, wanted, experiment.wiring) if on_device else [])


@torch.no_grad()
def _set_noise(models: Mapping[str, PolicyModel], fresh: Mapping[str, PolicyModel], wiring: Wiring) -> list[str]:
    """Sets how widely each Gaussian explores on a device, and returns the policies for which that has changed.

    None is wider than a new one, so `initial_log_std` bounds it. A correction is not narrower either: its simulator has
    left it too little noise to learn from, and its `scale` limits what it can do.
    """
    changed = []
    for name, model in models.items():
        if (learned := model.log_std) is None or (new := fresh[name].log_std) is None:
            continue
        corrects = all(node.coagent.adds_to for node in wiring.learners.values() if node.policy == name)
        wanted = new if corrects else learned.minimum(new)
        if not wanted.equal(learned):
            learned.copy_(wanted)
            changed.append(name)
    return changed


def _misfit(stored: PolicyModel | None, wanted: PolicyModel) -> str | None:
    if stored is None:
        return "is not in that run"
    found, needed = ({key: tuple(p.shape) for key, p in model.named_parameters()} for model in (stored, wanted))
    if found.keys() != needed.keys():
        return "has other layers there"
    for key in (key for key in needed if found[key] != needed[key]):
        return f"has {key} of the shape {found[key]} there, and {needed[key]} here"
    if (normalised := isinstance(stored.standardiser, Standardiser)) != isinstance(wanted.standardiser, Standardiser):
        return f"was trained with normalize_observations {'on' if normalised else 'off'}, and must be here too"
    return None


def _activation(model: PolicyModel) -> str | None:
    described = model.blueprint.model
    return described.activation or model.options.activation if described.kind in ("mlp", *GATES) else None


def _reasons(skipped: Mapping[str, str]) -> str:
    return _some([f"{name!r} {why}" for name, why in skipped.items()], "; ")


def _some(items: list[str], between: str) -> str:
    more = len(items) - _MOST_NAMED
    return between.join(items[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
