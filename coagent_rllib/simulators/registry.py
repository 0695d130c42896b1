"""Makes an env from its id, with errors that say what to do."""

import copy
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any

import coagent_envs  # noqa: F401  (registers our envs)
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from coagent_rllib.errors import CoagentError, brief, located, suggest
from coagent_rllib.network.network import Network
from coagent_rllib.simulators import factories, imports
from coagent_rllib.simulators.action_masks import with_masks
from coagent_rllib.simulators.batches.single import OneOfBatch
from coagent_rllib.simulators.call_monitor import CallMonitor
from coagent_rllib.simulators.factories import Factory
from coagent_rllib.simulators.imports import missing
from coagent_rllib.simulators.native import is_built_in, native_form
from coagent_rllib.simulators.source_digests import digests_of
from coagent_rllib.simulators.teams.joint import is_for_tuples, joined, joined_tuples, joint_env
from coagent_rllib.simulators.teams.pettingzoo_ids import PETTINGZOO, described_by, pettingzoo_maker
from coagent_rllib.simulators.vector_envs import COUNT_KEY, NATIVE, Maker, name_of, one_copy, vectorise
from coagent_rllib.simulators.wrappers import Wrapper, wrap

Finish = Callable[[Any], Any] | None  # wraps an env last of all


class EnvId(str):
    """An id that also says how the env is wrapped, and where the user's modules lie.

    To RLlib it is a string, so both reach every process that the id does.
    """

    wrappers: tuple[Wrapper, ...] = ()
    folder: str | None = None
    digests: Mapping[str, str] = MappingProxyType({})  # of the user's modules, when the id was read
    own_process = False  # whether `make_env` gives each copy one
    joins = False  # whether an env of Tuples is a team's

    @classmethod
    def among(cls, name: str, wrappers: Sequence[Wrapper], places: Sequence[Path], more: Sequence[str] = ()) -> "EnvId":
        """Looks in `places` for its modules and for `more`, those of a network's functions. It imports nothing."""
        made = cls(name)
        modules = [name.removeprefix(PETTINGZOO) if name.startswith(PETTINGZOO) else name.rpartition(":")[0]]
        modules = list(filter(None, [*modules, *(wrapper.name.rpartition(":")[0] for wrapper in wrappers), *more]))
        made.wrappers = tuple(wrappers)
        made.folder = imports.folder_of(modules, places)
        made.digests = digests_of(modules, made.folder)
        return made

    def for_network(self, network: Network | None) -> "EnvId":
        """Returns the id of the env as that network sees it. None stands for a team whose agents are not yet known."""
        made = copy.copy(self)
        made.joins = network is None or is_for_tuples(network)
        return made

    def in_own_processes(self) -> "EnvId":
        """Returns the id for a runner that steps its copies in turn, and knows nothing of `async`."""
        made = copy.copy(self)
        made.own_process = True
        return made


def describe_env(env_id: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Returns what a policy keeps of its env."""
    data: dict[str, Any] = {"id": str(env_id), "config": dict(settings)}
    if isinstance(env_id, EnvId) and env_id.wrappers:
        data["wrappers"] = [wrapper.to_data() for wrapper in env_id.wrappers]
    if isinstance(env_id, EnvId) and env_id.folder:
        data |= {"folder": env_id.folder, "digests": dict(env_id.digests)}
    return data


def make_env(env_id: str, settings: Mapping[str, Any], finish: Finish = None) -> gym.Env:
    """Makes one of a run's copies for an EnvId, and for any other id the env as it is."""
    make = maker(env_id, settings, finish)
    return one_copy(make, name_of(env_id), env_id.own_process) if isinstance(env_id, EnvId) else make()


def maker(env_id: str, settings: Mapping[str, Any], finish: Finish = None) -> Maker:
    """Returns a function that makes the env as it is, in whichever process calls it."""
    if not isinstance(env_id, str):
        raise CoagentError(f"env must be an id such as 'CartPole-v1', but is {brief(env_id)}.", ("env",))
    return partial(_wrapped, env_id, dict(settings), gym.registry.get(env_id), finish)


def make_vector_env(
    env_id: str,
    settings: Mapping[str, Any],
    size: int,
    mode: str | None = None,
    finish: Finish = None,
    single: bool = False,
) -> gym.vector.VectorEnv:
    """Makes `size` copies, or the native vector form where it may stand in. `mode` is None if the user chose none.

    `single` rules the native form out.
    """
    make = maker(env_id, settings, finish)
    name = name_of(env_id)
    if mode in (None, NATIVE) and not single and not getattr(env_id, "wrappers", ()):
        if factory := factory_of(env_id):
            if (batch := _batch(env_id, factory, dict(settings), size)) is not None:
                return batch if finish is None else finish(batch)
        elif (spec := spec_of(env_id)) and spec.vector_entry_point and not spec.additional_wrappers:
            native = native_form(spec, settings, size, mode == NATIVE, partial(one_copy, make, name))
            if native is not None:
                return native
    return vectorise([make] * size, mode, name)


def spec_of(env_id: str) -> EnvSpec | None:
    """Finds the registration of a Gymnasium id, after importing the module that the id names."""
    module, _, name = env_id.rpartition(":")
    if module and not env_id.startswith(PETTINGZOO):
        with _explained(env_id, {}):
            imports.load(module, getattr(env_id, "folder", None))
    if name not in gym.registry:  # without a version, Gymnasium takes the newest
        versions = [spec for spec in gym.registry.values() if spec.id.rpartition("-v")[0] == name]
        return max(versions, key=lambda spec: spec.version or 0, default=None)
    return gym.registry[name]


def factory_of(env_id: str) -> Factory | None:
    """Finds the callable of an id `module:callable`. An id that the module registers comes first."""
    if env_id.startswith(PETTINGZOO) or ":" not in env_id:
        return None
    # A user's class Pendulum is not to be taken for Gymnasium's id of that name.
    if (spec := spec_of(env_id)) is not None and (is_built_in(env_id) or not is_built_in(spec.entry_point)):
        return None
    folder = getattr(env_id, "folder", None)
    with _explained(env_id, {}):
        make = factories.find(env_id, folder)
    return None if make is None else Factory(make, folder)


def pettingzoo_creators(env_id: str) -> list[Any]:
    with _explained(env_id, {}):
        return described_by(env_id, getattr(env_id, "folder", None))


def _wrapped(env_id: str, settings: Mapping[str, Any], spec: EnvSpec | None, finish: Finish) -> gym.Env:
    """Makes the env of any id, as one Gymnasium env."""
    if spec is not None:
        gym.registry.setdefault(spec.id, spec)  # a new interpreter lacks what the parent's code registered
    wrappers, folder = (env_id.wrappers, env_id.folder) if isinstance(env_id, EnvId) else ((), None)
    if isinstance(env_id, EnvId):  # an env that changes a list it was given must not change the run's
        settings, wrappers = copy.deepcopy((settings, wrappers))
    with _explained(env_id, settings):
        env = _bare(env_id, settings)
    try:
        made = wrap(env, wrappers, folder)
        made = with_masks(joined_tuples(made) if getattr(env_id, "joins", False) else made)
        return made if finish is None else finish(made)
    except BaseException:
        env.close()
        raise


def _unknown(env_id: str) -> CoagentError:
    module, colon, name = env_id.rpartition(":")
    hint = "For an env of your own, write module:Name."
    if colon:
        hint = f"{module} must define it, or gymnasium.register it."
    members = vars(sys.modules[module]) if module in sys.modules else {}
    known = [*gym.registry, *(key for key, value in members.items() if callable(value))]
    return CoagentError(f"unknown env {brief(env_id)}. {suggest(name, known)} {hint}", ("env",))


def _bare(env_id: str, settings: Mapping[str, Any]) -> gym.Env:
    if env_id.startswith(PETTINGZOO):
        made = _constructed(env_id, pettingzoo_maker(str(env_id), getattr(env_id, "folder", None)), settings)
        with located("env"):
            return joint_env(made)
    if factory := factory_of(env_id):
        made = _from_factory(env_id, factory, settings, 1)
    elif (spec := spec_of(env_id)) and spec.entry_point is None and spec.vector_entry_point:
        made = _constructed(env_id, partial(gym.make_vec, spec.id, 1, NATIVE), settings)
    else:
        made = joined(_constructed(env_id, partial(gym.make, str(env_id)), settings))
    return OneOfBatch(made) if isinstance(made, gym.vector.VectorEnv) else made


def _from_factory(env_id: str, factory: Factory, settings: Mapping[str, Any], size: int) -> Any:
    made = _constructed(env_id, lambda **given: factory.made(given, size), settings)
    with located("env"):
        made = joined(made)
    if not isinstance(made, gym.Env | gym.vector.VectorEnv):
        raise CoagentError(
            f"{name_of(env_id)} gave a {type(made).__name__}. Name what gives a Gymnasium env or vector env, a "
            "PettingZoo env or a MultiAgentEnv.",
            ("env",),
        )
    return made


def _batch(env_id: str, factory: Factory, settings: Mapping[str, Any], size: int) -> gym.vector.VectorEnv | None:
    """Makes a callable's vector env of that size. Returns None if it gives single envs."""
    name = name_of(env_id)
    with _explained(env_id, settings):
        made = CallMonitor(name).call("its constructor", _from_factory, env_id, factory, copy.deepcopy(settings), size)
    if isinstance(made, gym.vector.VectorEnv) and made.num_envs == size:
        return made
    made.close()
    if isinstance(made, gym.vector.VectorEnv):
        raise CoagentError(
            f"{name} has {made.num_envs} envs, but {COUNT_KEY} is {size}. Make them equal.", (COUNT_KEY,)
        )
    return None


def _constructed(env_id: str, make: Callable[..., Any], settings: Mapping[str, Any]) -> Any:
    try:
        return make(**settings)
    except ImportError as error:
        raise imports.failed_import(error, name_of(env_id)) from error


@contextmanager
def _explained(env_id: str, settings: Mapping[str, Any]) -> Iterator[None]:
    """Turns the errors that a wrong id or setting causes into ours."""
    env_id = str(env_id)
    try:
        yield
    except CoagentError:
        raise
    except ImportError as error:
        raise missing(error) from None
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
        ) from error
