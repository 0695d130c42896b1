"""Keeps the modules of earlier releases importable, since a checkpoint's pickles name each class by its module."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOT = "coagent_rllib."


def _moved(old: str, new: str, modules: str) -> dict[str, str]:
    return {f"{old}.{module}": f"{new}.{module}" for module in modules.split()}


MOVED = {
    # Where they were in release c831b73.
    **_moved("rllib", "rllib.turns", "callback env mapping"),
    "rllib.turns_runner": "rllib.turns.runner",
    "rllib.vector_runner": "rllib.runners.vector",
    # In fc1ad36.
    **_moved("rllib.runners", "rllib.turns", "callback env mapping"),
    "rllib.runners.envs": "rllib.envs",
    "rllib.runners.turns": "rllib.turns.runner",
    "rllib.runners.turns_filters": "rllib.turns.filters",
    # In bf4a67f.
    **_moved("network", "parsing", "values limits names plain_data space_data spaces"),
    **_moved("network", "network.layout", "wiring blueprint features outputs actions clock"),
    "network.fixed": "network.functions",
    "network.own_model": "network.user_module",
    **_moved("engine", "simulators", "copies imports infos vector_envs"),
    "engine.guard": "simulators.checked_env",
    "engine.processes": "simulators.env_processes",
    "engine.worker": "simulators.env_server",
    "engine.watch": "simulators.call_monitor",
    "engine.state": "engine.blackboard",
    **_moved("engine", "engine.recording", "boards recorder rollout sampler"),
    "engine.readings": "engine.signals",
    **_moved("multiagent", "simulators", "registry native wrappers env_state"),
    "multiagent.own_code": "simulators.source_digests",
    **_moved("multiagent", "simulators.teams", "joint protocols"),
    **_moved("multiagent", "pettingzoo", "game aec parallel"),
    **_moved("learning.policy", "policy", "comdp connector_data connectors files filters realtime trained"),
    **_moved("learning.models", "learning.models.layers", "dense heads images recurrent table decoding"),
    "learning.models.custom": "learning.models.layers.user_module",
    **_moved("learning.models", "learning.models.numpy", "passes"),
    "learning.models.fast": "learning.models.numpy.dense",
    "learning.models.fast_cells": "learning.models.numpy.cells",
    "learning.models.work": "learning.models.multiply_adds",
    "learning.models.edits": "learning.models.counterfactuals",
    "rllib.model_settings": "rllib.settings.models",
    "rllib.own_modules": "rllib.user_modules",
    "rllib.runners.journal": "rllib.runners.episode_adapter",
    "rllib.drivers.baseline_chooser": "rllib.baselines.chooser",
    "rllib.drivers.baseline_envs": "rllib.baselines.envs",
    "rllib.drivers.baseline_learner": "rllib.baselines.learner",
    "rllib.drivers.baseline_modules": "rllib.baselines.modules",
    "rllib.drivers.baseline_returns": "rllib.baselines.returns",
    "rllib.drivers.baseline_settings": "rllib.baselines.settings",
    "rllib.drivers.baselines": "rllib.baselines.trainer",
}
_GONE_PACKAGES = ("multiagent", "learning.policy")


class _Finder:
    """Finds and loads an old module, as the very module that has taken its place."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if not name.startswith(_ROOT):
            return None
        if (own := name.removeprefix(_ROOT)) in _GONE_PACKAGES:
            return ModuleSpec(name, None, is_package=True)
        return ModuleSpec(name, self) if own in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leaves it to Python."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_ROOT + MOVED[module.__name__.removeprefix(_ROOT)])


def keep_importable() -> None:
    sys.meta_path.append(_Finder())


def former_names(module: str, names: str) -> Callable[[str], Any]:
    """Returns the `__getattr__` of a package that was once a module, whose `names` are now in `module`."""

    def find(name: str) -> Any:
        if name not in names.split():
            raise AttributeError(name)
        return getattr(importlib.import_module(_ROOT + module), name)

    return find
