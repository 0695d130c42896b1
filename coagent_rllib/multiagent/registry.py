"""Makes an env from its id, with errors that say what to do."""

import pkgutil
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import coagent_envs  # noqa: F401  (registers our envs)
import gymnasium as gym

from coagent_rllib.engine.vector_envs import NATIVE, vectorise
from coagent_rllib.errors import CoagentError, brief, located, suggest
from coagent_rllib.multiagent import imports
from coagent_rllib.multiagent.imports import missing
from coagent_rllib.multiagent.joint import joint_env
from coagent_rllib.multiagent.wrappers import Wrapper, wrap

PETTINGZOO = "pettingzoo/"


class EnvId(str):
    """An id that also says how the env is wrapped, and where the user's modules lie.

    To RLlib it is a string, so both reach every process that the id does.
    """

    wrappers: tuple[Wrapper, ...] = ()
    folder: str | None = None

    @classmethod
    def among(cls, name: str, wrappers: Sequence[Wrapper], places: Sequence[Path]) -> "EnvId":
        """Looks for the modules in `places`, and imports nothing."""
        made = cls(name)
        modules = [name.removeprefix(PETTINGZOO) if name.startswith(PETTINGZOO) else name.rpartition(":")[0]]
        modules += [wrapper.name.rpartition(":")[0] for wrapper in wrappers]
        made.wrappers, made.folder = tuple(wrappers), imports.folder_of(filter(None, modules), places)
        return made


def describe_env(env_id: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Returns what a policy keeps of its env, as plain data."""
    data: dict[str, Any] = {"id": str(env_id), "config": dict(settings)}
    if isinstance(env_id, EnvId) and env_id.wrappers:
        data["wrappers"] = [wrapper.to_data() for wrapper in env_id.wrappers]
    if isinstance(env_id, EnvId) and env_id.folder:
        data["folder"] = env_id.folder
    return data


def make_env(env_id: str, settings: Mapping[str, Any]) -> gym.Env:
    """Makes a Gymnasium id, or joins the `parallel_env`, or else the `env`, of the module `pettingzoo/MODULE`."""
    if not isinstance(env_id, str):
        raise CoagentError(f"env must be an id such as 'CartPole-v1', but is {brief(env_id)}.", ("env",))
    wrappers, folder = (env_id.wrappers, env_id.folder) if isinstance(env_id, EnvId) else ((), None)
    env = _bare(str(env_id), settings, folder)
    try:
        return wrap(env, wrappers, folder)
    except CoagentError:
        env.close()
        raise


def make_vector_env(env_id: str, settings: Mapping[str, Any], size: int, mode: str = NATIVE) -> gym.vector.VectorEnv:
    """Makes the env's native vector form if it has one that takes these settings, and else `size` copies."""
    name = env_id.rpartition(":")[2]
    if name != env_id and name not in gym.registry:
        make_env(env_id, settings).close()  # imports the module that registers it
    spec = gym.registry.get(name)
    limit = settings.get("max_episode_steps")
    wrapped = getattr(env_id, "wrappers", ()) or (spec and spec.additional_wrappers)
    if mode == NATIVE and spec and spec.vector_entry_point and not wrapped:
        # gymnasium.make reads -1 as no limit, where a native env would end each episode at once.
        native = {**settings, "max_episode_steps": 2**31 - 1} if limit == -1 else settings
        try:
            return gym.make_vec(name, size, NATIVE, **native)
        except (TypeError, ValueError):
            pass  # the single env takes other arguments, or will say what is wrong
    return vectorise([partial(make_env, env_id, settings)] * size, mode)


def _pettingzoo_module(name: str, folder: str | None) -> Any:
    try:
        return imports.load(name, folder)
    except ModuleNotFoundError as error:
        first, parent = name.partition(".")[0], name.rpartition(".")[0]
        if error.name == first and imports.exists(f"pettingzoo.{first}"):  # one of its own families, such as sisl
            return _pettingzoo_module(f"pettingzoo.{name}", None)
        if error.name != name or sys.modules.get(parent) is None:
            raise
        # The package is installed, so the name is misspelt or of another version.
        found = pkgutil.iter_modules(getattr(sys.modules[parent], "__path__", []))
        known = [f"{PETTINGZOO}{parent}.{module.name}" for module in found]
        raise CoagentError(
            f"unknown env {PETTINGZOO + name!r}. {suggest(PETTINGZOO + name, known)}", ("env",)
        ) from None


def _unknown(env_id: str) -> CoagentError:
    module, colon, name = env_id.rpartition(":")
    hint = f"{module} must gymnasium.register it." if colon else "For an env of your own, write module:Name."
    return CoagentError(f"unknown env {brief(env_id)}. {suggest(name, gym.registry)} {hint}", ("env",))


def _bare(env_id: str, settings: Mapping[str, Any], folder: str | None) -> gym.Env:
    try:
        if not env_id.startswith(PETTINGZOO):
            if ":" in env_id:
                imports.load(env_id.rpartition(":")[0], folder)
            return gym.make(env_id, **settings)
        module = _pettingzoo_module(env_id.removeprefix(PETTINGZOO), folder)
        make = getattr(module, "parallel_env", None) or getattr(module, "env", None)
        if not callable(make):
            raise CoagentError(
                f"the module of env {env_id!r} has no parallel_env() and no env(). Define one.", ("env",)
            )
        made = make(**settings)
        with located("env"):
            return joint_env(made)
    except CoagentError:
        raise
    except ImportError as error:
        raise missing(error.__cause__ if isinstance(error.__cause__, ImportError) else error) from None
    except gym.error.DependencyNotInstalled as error:
        raise CoagentError(f"env {env_id!r} needs a package: {error}", ("env",)) from None
    except gym.error.UnregisteredEnv:
        raise _unknown(env_id) from None
    except gym.error.Error as error:
        raise CoagentError(f"env {brief(env_id)} cannot be made: {error}", ("env",)) from None
    except (TypeError, ValueError, AssertionError, LookupError) as error:
        cause = str(error).partition(" was raised from the environment creator")[0]
        key = "env_config" if settings else "env"
        raise CoagentError(
            f"env {brief(env_id)} cannot be made with {brief(dict(settings))}: {cause}", (key,)
        ) from None
