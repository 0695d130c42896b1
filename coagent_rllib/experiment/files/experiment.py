"""An experiment: an env, a network, and how to train it."""

import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym

from coagent_rllib.architectures import resolve
from coagent_rllib.engine.functions import require_functions
from coagent_rllib.errors import CoagentError, located
from coagent_rllib.experiment.files.catalogue import EXPERIMENT_FILE, classic_twin, locate
from coagent_rllib.experiment.files.document import Document
from coagent_rllib.experiment.files.env_settings import read_env, read_env_settings
from coagent_rllib.experiment.files.preset import with_preset
from coagent_rllib.experiment.files.reader import read_document, with_override
from coagent_rllib.experiment.files.search import Search
from coagent_rllib.experiment.files.stop import read_stop
from coagent_rllib.experiment.files.team import completed, is_team
from coagent_rllib.learning.preset.keys import AUTO, CLASSIC
from coagent_rllib.network.functions import function_modules, with_folder
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.lstm import with_lstm
from coagent_rllib.network.network import Network
from coagent_rllib.parsing import values
from coagent_rllib.policy.device.handle import open_device
from coagent_rllib.simulators import source_digests
from coagent_rllib.simulators.batches.single import FIXED_SIZE
from coagent_rllib.simulators.factories import SIZE
from coagent_rllib.simulators.registry import EnvId, factory_of, maker
from coagent_rllib.simulators.vector_envs import COUNT_KEY, NATIVE, CopyPlan, name_of, one_copy

FORMAT_VERSION = 4
BASELINES = ("ippo", "ippo-async", "ippo-timed", "mappo", "mappo-timed")  # stock RLlib PPO
ALGORITHMS = ("ppo", "pg", "actor_critic", *BASELINES)
LARGEST_SEED = 2**31 - 1
_MOST_TRIALS = 100_000
_VERSION_1 = {"initial_log_std": 0.0}  # what held then, and is no longer the default
_KEYS = (
    *("env", "env_config", "wrappers", "env_folder", "network", "algorithm", "seed", "stop", "config", "search"),
    *("format_version", "versions", "env_code"),
)


@dataclass(frozen=True, eq=False)
class Experiment:
    """Holds an experiment, checked but for `config`. That is left to the algorithm, since it may need Ray."""

    name: str
    document: Document
    env: EnvId
    env_config: dict[str, Any]
    network: Network
    network_data: Any  # as in the file, with what the env had to add
    algorithm: str
    seed: int
    stop: dict[str, float]
    config: dict[str, Any]
    copies: CopyPlan
    search: Search | None
    places: tuple[Path, ...]  # where the user's modules are looked for

    @property
    def metric(self) -> str:
        """What runs are judged by. Where the only reward is at the goal, all have the same return."""
        if self.search and self.search.metric:
            return self.search.metric
        return "length" if "length" in self.stop and "return" not in self.stop else "return"

    @property
    def wrappers(self) -> list[Any]:
        return [wrapper.to_data() for wrapper in self.env.wrappers]

    @classmethod
    def load(cls, name: str, overrides: Sequence[str] = (), seed: int | None = None) -> "Experiment":
        """Loads a file, a run folder or a tuned config's name. `overrides` are of the form KEY=VALUE."""
        path = locate(name)
        document = overridden(read_document(path), overrides, seed)
        home = path.absolute().parent
        loaded = cls.read(document, home.name if path.name == EXPERIMENT_FILE else path.stem, (home, Path.cwd()))
        if loaded.config.get("preset") != AUTO and (twin := classic_twin(path)):  # the overrides turned the preset off
            return cls.load(str(twin), overrides, seed)
        if path.name == EXPERIMENT_FILE and "versions" in document.data:  # a run's
            with document.blamed(), located("env_code"):
                stored = source_digests.read_digests((document.data.get("env_code") or {}).get("digests"))
            source_digests.warn_of_changes(stored, loaded.env.digests, loaded.env.folder)
        return loaded

    @classmethod
    def read(cls, document: Document, name: str = "experiment", places: Sequence[Path] = ()) -> "Experiment":
        places = tuple(places) or (Path.cwd(),)
        with document.blamed():
            data = {k: v for k, v in values.mapping(document.data, "an experiment").items() if v is not None}
            if (version := values.whole(data.get("format_version", 1), "format_version", 1)) > FORMAT_VERSION:
                raise CoagentError(
                    f"it has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade coagent-rllib.",
                    ("format_version",),
                )
            values.mapping(document.data, "an experiment", _KEYS)
            for key, example in (("env", "CartPole-v1"), ("network", "{architecture: option_critic}")):
                if key not in data:
                    raise CoagentError(f"an experiment needs {key!r}, such as '{key}: {example}'.", (key,))
            env = read_env(data, places, document.loose)
            env_config = read_env_settings(env, data.get("env_config"), document.loose)
            algorithm = values.choice(data.get("algorithm", "ppo"), "algorithm", ALGORITHMS)
            with located("config"):
                config = values.mapping(data.get("config"), "config")
            config = _with_evaluation_env(config, env, document)
            if SIZE in env_config and algorithm not in BASELINES and factory_of(env):
                config = _with_batch_size(config, env_config)
            with located("config"):
                copies = _copies(algorithm, config)
            network_data = completed(data["network"], lambda: _probe(env.for_network(None), env_config, copies, config))
            with located("network"):
                network = resolve(network_data)
                if function_modules(network_data):
                    network = Network.from_dict(with_folder(network.to_dict(), env.folder))
            if "format_version" in data and version == 1 and algorithm in ("ppo", "pg"):
                config = _VERSION_1 | config
            search = Search.read(data.get("search"))
            if algorithm == "ppo":
                config = with_preset(config, data, search)
            return cls(
                name=re.sub(r"[^\w.-]+", "-", name).strip("-._")[:60] or "experiment",  # it goes into paths and tables
                document=document,
                env=env.for_network(network),
                env_config=env_config,
                network=network,
                network_data=network_data,
                algorithm=algorithm,
                seed=values.whole(data.get("seed", 0), "seed", 0, LARGEST_SEED),
                stop=read_stop(data.get("stop")),
                config=config,
                copies=copies,
                search=search,
                places=places,
            )

    def with_values(self, changes: Mapping[str, Any]) -> "Experiment":
        """Returns a copy with new values at dotted keys."""
        with self.document.blamed():
            return Experiment.read(self.document.with_values(changes), self.name, self.places)

    def with_classic_preset(self) -> "Experiment":
        """Returns a copy in which the settings that were left out have their fixed defaults."""
        return self.with_values({"config.preset": CLASSIC}) if self.config.get("preset") else self

    def as_hand_tuned(self) -> "Experiment":
        """Does `with_classic_preset`, but a tuned config that ships without its settings gets them back."""
        if self.config.get("preset") == AUTO and (twin := classic_twin(Path(self.document.source))):
            return self.with_values({"config": read_document(twin).data["config"] | self.config}).with_classic_preset()
        return self.with_classic_preset()

    def as_begun(self, stored: Path | None) -> "Experiment":
        """Drops a preset that nobody asked for, if the work that the file `stored` describes began without it."""
        implied = self.config.get("preset") == AUTO and "preset" not in (self.document.data.get("config") or {})
        if not (implied and stored and stored.is_file()):
            return self
        with (document := read_document(stored)).blamed():
            config = values.mapping(values.mapping(document.data, "an experiment").get("config"), "config")
        return self if config.get("preset") == AUTO else self.as_hand_tuned()

    def require_simulator(self, command: str) -> None:
        if self.config.get("hz") is not None:
            with self.document.blamed():
                raise CoagentError(
                    f"{command} makes many copies of the env, and with hz it is one device. Set config.hz=null.",
                    ("config", "hz"),
                )

    def has_agents(self) -> bool:
        """Says whether the env is one of several agents."""
        with self.document.blamed(), closing(_probe(self.env, self.env_config, self.copies, self.config)) as env:
            return is_team(env)

    def make_env(self, **settings: Any) -> gym.Env:
        """Makes the env as it is, in this process, for code that looks inside it."""
        with self.document.blamed():
            return maker(self.env, self.env_config | settings)()

    @cached_property
    def wiring(self) -> Wiring:
        """The network as it is trained, and so with `use_lstm` applied."""
        with self.document.blamed(), located("config", "model_config"):
            network = with_lstm(self.network, values.mapping(self.config.get("model_config"), "model_config"))
        observation_space, action_space, _ = self._probed
        with self.document.blamed(), located("network"):
            wiring = Wiring(network, observation_space, action_space)
            require_functions(wiring)
            return wiring

    @cached_property
    def _probed(self) -> tuple[gym.Space, gym.Space, int | None]:
        with self.document.blamed(), closing(_probe(self.env, self.env_config, self.copies, self.config)) as env:
            return env.observation_space, env.action_space, env.metadata.get(FIXED_SIZE)

    def with_own_batch_size(self) -> "Experiment":
        """Takes the number of envs from a batched simulator that has a fixed one, unless the file gives it."""
        size = self._probed[2]
        stepped_singly = self.algorithm in BASELINES or self.env.wrappers or self.copies.mode not in (None, NATIVE)
        if size is None or stepped_singly or self.config.keys() & {COUNT_KEY, "trials"}:
            return self
        return self.with_values({f"config.{COUNT_KEY}": size})

    def to_data(self, config: Mapping[str, Any] | None = None, home: Path | None = None) -> dict[str, Any]:
        """Describes the run as a file that gives it again, without the search. `home` is the run's folder."""
        return {
            "format_version": FORMAT_VERSION,
            "env": str(self.env),
            "env_config": self.env_config,
            **({"wrappers": self.wrappers} if self.wrappers else {}),
            **self._code(home),
            "network": self.document.data["network"],
            "algorithm": self.algorithm,
            "seed": self.seed,
            "stop": self.stop,
            "config": dict(self.config if config is None else config),
        }

    def _code(self, home: Path | None) -> dict[str, Any]:
        if (folder := self.env.folder) is None:
            return {}
        if home is None:
            return {"env_folder": folder}
        code = {"folder": folder, "digests": dict(self.env.digests)}
        return {"env_folder": source_digests.relative(folder, home), "env_code": code}


def overridden(document: Document, overrides: Sequence[str], seed: int | None) -> Document:
    """Applies the flags --set and --seed."""
    with document.blamed():
        values.mapping(document.data, "an experiment")
        for override in overrides:
            document = with_override(document, override)
        return document if seed is None else document.with_values({"seed": seed}, "--seed")


def _with_evaluation_env(config: dict[str, Any], env: EnvId, document: Document) -> dict[str, Any]:
    """Reads the evaluation's `env_config` as that of training is read."""
    evaluation = config.get("evaluation_config")
    if not (isinstance(evaluation, Mapping) and "env_config" in evaluation):
        return config
    place = ("config", "evaluation_config", "env_config")
    settings = read_env_settings(env, evaluation["env_config"], document.loose, place)
    return {**config, "evaluation_config": {**evaluation, "env_config": settings}}


def _with_batch_size(config: dict[str, Any], env_config: Mapping[str, Any]) -> dict[str, Any]:
    with located("env_config"):
        size = values.whole(env_config[SIZE], SIZE, 1)
    with located("config"):
        if values.whole(config.get(COUNT_KEY, size), COUNT_KEY, 1) != size:
            raise CoagentError(f"{COUNT_KEY} differs from env_config.{SIZE}, which is {size}. Keep one.", (COUNT_KEY,))
    return {**config, COUNT_KEY: size}


def _copies(algorithm: str, config: Mapping[str, Any]) -> CopyPlan:
    if algorithm != "actor_critic":
        return CopyPlan.read(config)
    copies = CopyPlan.read(config, values.whole(config.get("trials", 1), "trials", 1, _MOST_TRIALS))
    if copies.size != values.whole(config.get("trials", copies.size), "trials", 1, _MOST_TRIALS):
        raise CoagentError(f"actor_critic has one copy for each trial. Keep trials or {COUNT_KEY}.", (COUNT_KEY,))
    values.whole(copies.size, COUNT_KEY, 1, _MOST_TRIALS)
    return copies


def _probe(env: EnvId, settings: Mapping[str, Any], copies: CopyPlan, config: Mapping[str, Any]) -> gym.Env:
    """Makes a copy to read the spaces from. A device stays open for the run, if one is starting."""
    if config.get("hz") is not None:
        return open_device(maker(env, settings), name_of(env))
    return one_copy(maker(env, settings), name_of(env), copies.apart(name_of(env)))
