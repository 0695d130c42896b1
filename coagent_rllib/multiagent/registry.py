"""Makes an env from its id, with errors that say what to do."""

import importlib
import pkgutil
import sys
from collections.abc import Mapping
from typing import Any

import coagent_envs  # noqa: F401  (registers our envs)
import gymnasium as gym

from coagent_rllib.errors import CoagentError, brief, suggest
from coagent_rllib.multiagent.joint import joint_env

PETTINGZOO = "pettingzoo/"
_EXTRAS = {"mpe2": "mpe", "pygame": "video", "onnx": "onnx", "onnxscript": "onnx", "onnxruntime": "onnx"}


def missing(error: ImportError) -> CoagentError:
    """Says how to install what an import lacked."""
    package = (error.name or "").partition(".")[0]
    if package in _EXTRAS:
        command = f"pip install '.[{_EXTRAS[package]}]' in the coagent-rllib checkout, or pip install {package}"
    else:
        command = f"pip install {package or 'its package'}"
    return CoagentError(f"{error}. Check the spelling, or install it: {command}", ("env",))


def _import(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        parent = name.rpartition(".")[0]
        if error.name != name or sys.modules.get(parent) is None:
            raise
        # The package is installed, so the name is misspelt or of another version.
        found = pkgutil.iter_modules(getattr(sys.modules[parent], "__path__", []))
        known = [f"{PETTINGZOO}{parent}.{module.name}" for module in found]
        raise CoagentError(
            f"unknown env {PETTINGZOO + name!r}. {suggest(PETTINGZOO + name, known)}", ("env",)
        ) from None


def make_env(env_id: str, settings: Mapping[str, Any]) -> gym.Env:
    """A Gymnasium id, or `pettingzoo/MODULE` for that module's `parallel_env` as one joint env."""
    if not isinstance(env_id, str):
        raise CoagentError(f"env must be an id such as 'CartPole-v1', but is {brief(env_id)}.", ("env",))
    try:
        if not env_id.startswith(PETTINGZOO):
            return gym.make(env_id, **settings)
        module = _import(env_id.removeprefix(PETTINGZOO))
        if not hasattr(module, "parallel_env"):
            raise CoagentError(f"the module of env {env_id!r} has no parallel_env().", ("env",))
        return joint_env(module.parallel_env(**settings))
    except CoagentError:
        raise
    except ImportError as error:
        raise missing(error.__cause__ if isinstance(error.__cause__, ImportError) else error) from None
    except gym.error.DependencyNotInstalled as error:
        raise CoagentError(f"env {env_id!r} needs a package: {error}", ("env",)) from None
    except gym.error.UnregisteredEnv:
        raise CoagentError(f"unknown env {brief(env_id)}. {suggest(env_id, gym.registry)}", ("env",)) from None
    except gym.error.Error as error:
        raise CoagentError(f"env {brief(env_id)} cannot be made: {error}", ("env",)) from None
    except (TypeError, ValueError, AssertionError, LookupError) as error:
        cause = str(error).partition(" was raised from the environment creator")[0]
        key = "env_config" if settings else "env"
        raise CoagentError(
            f"env {brief(env_id)} cannot be made with {brief(dict(settings))}: {cause}", (key,)
        ) from None
