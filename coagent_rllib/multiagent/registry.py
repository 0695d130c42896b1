"""Makes an env from its id, with errors that say what to do."""

import importlib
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


def make_env(env_id: str, settings: Mapping[str, Any]) -> gym.Env:
    """A Gymnasium id, or `pettingzoo/MODULE` for that module's `parallel_env` as one joint env."""
    try:
        if not env_id.startswith(PETTINGZOO):
            return gym.make(env_id, **settings)
        module = importlib.import_module(env_id.removeprefix(PETTINGZOO))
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
