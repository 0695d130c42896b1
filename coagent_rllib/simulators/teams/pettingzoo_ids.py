"""Finds the env of an id `pettingzoo/FAMILY/NAME-vN` in PettingZoo's registry, or of `pettingzoo/MODULE`."""

import pkgutil
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import pettingzoo

from coagent_rllib.errors import CoagentError, suggest
from coagent_rllib.simulators import imports

PETTINGZOO = "pettingzoo/"


def names_a_module(env_id: str) -> bool:
    return not {"/", "-"} & set(env_id.removeprefix(PETTINGZOO))


def pettingzoo_maker(env_id: str, folder: str | None) -> Callable[..., Any]:
    """Returns what makes the parallel form of the env, or else its turn-based one."""
    name = env_id.removeprefix(PETTINGZOO)
    if not _is_module(env_id, folder):
        kind, spec = _registered(name)
        return partial(_made, kind, spec)
    module = _module(name, folder)
    make = getattr(module, "parallel_env", None) or getattr(module, "env", None)
    if not callable(make):
        raise CoagentError(f"the module of env {env_id!r} has no parallel_env() and no env(). Define one.", ("env",))
    return make


def described_by(env_id: str, folder: str | None) -> list[Any]:
    """Returns the functions and classes whose parameters are the env's settings."""
    name = env_id.removeprefix(PETTINGZOO)
    if _is_module(env_id, folder):
        module = _module(name, folder)
    else:
        entry = _registered(name)[1].entry_point
        if not isinstance(entry, str):
            return [entry]
        module = imports.load(entry.partition(":")[0], None)
    # PettingZoo's own functions take **kwargs, and hand them to the class raw_env.
    return [getattr(module, member, None) for member in ("raw_env", "env", "parallel_env")]


def _is_module(env_id: str, folder: str | None) -> bool:
    """A user's file may have a hyphen in its name."""
    name = env_id.removeprefix(PETTINGZOO)
    return names_a_module(env_id) or ("/" not in name and (folder is not None or imports.exists(name)))


def _registered(name: str) -> tuple[str, Any]:
    if not hasattr(pettingzoo, "aec_registry"):
        raise CoagentError(
            f"PettingZoo {pettingzoo.__version__} has no registry. Upgrade it, or name the env's module, as in "
            f"{PETTINGZOO}classic.tictactoe_v3.",
            ("env",),
        )
    registries = {"parallel": pettingzoo.parallel_registry, "aec": pettingzoo.aec_registry}
    for kind, registry in registries.items():
        if name in registry:
            return kind, registry[name]
    known = sorted({PETTINGZOO + key for registry in registries.values() for key in registry})
    raise CoagentError(f"unknown env {PETTINGZOO + name!r}. {suggest(PETTINGZOO + name, known)}", ("env",))


def _made(kind: Any, spec: Any, /, **settings: Any) -> Any:
    try:
        return pettingzoo.make(kind, spec, **settings)
    except Exception as error:
        if isinstance(error.__cause__, ImportError):  # which names the package that is missing
            raise error.__cause__ from None
        raise


def _module(name: str, folder: str | None) -> Any:
    try:
        return imports.load(name, folder)
    except ModuleNotFoundError as error:
        first, parent = name.partition(".")[0], name.rpartition(".")[0]
        if error.name == first and imports.exists(f"pettingzoo.{first}"):  # one of its own families, such as sisl
            return _module(f"pettingzoo.{name}", None)
        if error.name != name or sys.modules.get(parent) is None:
            raise
        # The package is installed, so the name is misspelt or of another version.
        found = pkgutil.iter_modules(getattr(sys.modules[parent], "__path__", []))
        known = [f"{PETTINGZOO}{parent}.{module.name}" for module in found]
        raise CoagentError(
            f"unknown env {PETTINGZOO + name!r}. {suggest(PETTINGZOO + name, known)}", ("env",)
        ) from None
