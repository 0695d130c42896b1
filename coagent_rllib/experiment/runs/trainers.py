"""What trains an experiment. Each algorithm stands behind the same few methods."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import safetensors.numpy

from coagent_rllib.engine.stepper import Chooser
from coagent_rllib.errors import CoagentError, located
from coagent_rllib.experiment.files.experiment import BASELINES, Experiment
from coagent_rllib.learning.models import ModelOptions, PolicyModel, chooser
from coagent_rllib.learning.online.actor_critic import ActorCritic
from coagent_rllib.learning.online.settings import ActorCriticSettings
from coagent_rllib.network.sharing import with_shared_policies
from coagent_rllib.parsing import values
from coagent_rllib.policy.files import require_storable
from coagent_rllib.policy.trained import CoagentPolicy
from coagent_rllib.simulators.registry import describe_env, make_vector_env
from coagent_rllib.simulators.vector_envs import ASYNC, COUNT_KEY, MODE_KEY

_ONLINE_STEPS = 500  # env steps of each trial in one iteration


class Trainer(Protocol):
    trials: int

    def iterate(self) -> tuple[int, np.ndarray, dict[str, float]]:
        """Trains once. Returns all env steps so far, the return and length [K, 2] of ended episodes, and metrics."""

    def diagnosis(self) -> list[str]:
        """Names the known causes of not learning that the run shows."""

    def save(self, folder: Path) -> None: ...

    def restore(self, folder: Path) -> None: ...

    def start_from(self, models: Mapping[str, PolicyModel]) -> None: ...

    def policy(self) -> CoagentPolicy | None: ...

    def chooser(self, rng: np.random.Generator) -> Chooser:
        """Draws outputs from the present weights, for evaluation."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Plan:
    """An experiment whose `config` has been checked too."""

    settings: dict[str, Any]  # `config`, with its defaults written out
    models: ModelOptions
    start: Callable[[str | None], Trainer]  # takes the address of a Ray cluster
    rllib: Any = None  # the AlgorithmConfig, where there is one


def plan(experiment: Experiment) -> Plan:
    _ = experiment.wiring  # a wrong env or network is reported before Ray is even imported
    with experiment.document.blamed(), located("network"):
        experiment.network.require_learner()
    experiment = experiment.with_own_batch_size()
    if experiment.algorithm not in BASELINES:
        with experiment.document.blamed(), located("env"):
            require_storable(experiment.wiring)
    with _in_config(experiment):
        return _online(experiment) if experiment.algorithm == "actor_critic" else _on_rllib(experiment)


@contextmanager
def _in_config(experiment: Experiment) -> Iterator[None]:
    with experiment.document.blamed(), located("config"):
        yield


def _on_rllib(experiment: Experiment) -> Plan:
    # Here, since importing Ray takes seconds.
    from coagent_rllib.rllib.baselines import settings as baseline_settings
    from coagent_rllib.rllib.baselines import trainer as baselines
    from coagent_rllib.rllib.drivers import trainer
    from coagent_rllib.rllib.settings import checks

    baseline = experiment.algorithm in BASELINES
    env = experiment.env
    wiring = experiment.wiring
    config, settings = trainer.config_of(
        experiment.algorithm,
        experiment.config,
        wiring,
        None if (steps := experiment.stop.get("env_steps")) is None else int(steps),
        env=env.in_own_processes() if baseline and experiment.copies.mode == ASYNC else env,
        env_config=experiment.env_config,
        network=with_shared_policies(experiment.network, wiring.observation_space, wiring.action_space),
        seed=experiment.seed,
    )
    if baseline:
        served = (*baseline_settings.SERVED, MODE_KEY)
        for key in experiment.config:
            if key not in (*served, "lambda", "train_batch_size"):
                raise CoagentError(f"{experiment.algorithm} is stock PPO, which has no use for {key}.", (key,))
        settings = {key: value for key, value in settings.items() if key in served}
        stock = baselines.baseline_config(config, experiment.wiring, experiment.algorithm)
        baseline_settings.warn_of_the_rest(config, experiment.wiring)

    def start(address: str | None) -> Trainer:
        with _in_config(experiment), trainer.our_errors():
            if baseline:
                return baselines.BaselineTrainer(stock, experiment.wiring, address, _trained_on(experiment))
            return trainer.AlgorithmTrainer(config, address)

    return Plan(settings, checks.model_options(config), start, config)


def _online(experiment: Experiment) -> Plan:
    keys = [field.name for field in dataclasses.fields(ActorCriticSettings)]
    spelled = {"lambda_" if key == "lambda" else key: value for key, value in experiment.config.items()}
    given = values.mapping(spelled, "the config of actor_critic", [*keys, "trials", COUNT_KEY, MODE_KEY])
    if len(given) < len(experiment.config):
        raise CoagentError("lambda_ is set twice, under two spellings. Keep one.", ("lambda",))
    settings = ActorCriticSettings(**{key: value for key, value in given.items() if key in keys})

    def start(address: str | None) -> Trainer:
        if address is not None:
            raise CoagentError("--address has no use with actor_critic, which runs without Ray. Remove it.")
        with _in_config(experiment):
            return _OnlineTrainer(experiment, settings)

    stored = {key: getattr(settings, key) for key in keys}
    copies = {key: value for key, value in experiment.copies.to_data().items() if key in given}
    return Plan({**stored, "trials": experiment.copies.size, **copies}, ModelOptions(), start)


def _trained_on(experiment: Experiment) -> dict[str, Any]:
    """Describes the env, as a saved policy does."""
    return describe_env(experiment.env, experiment.env_config) | {"copies": experiment.copies.to_data()}


class _OnlineTrainer:
    def __init__(self, experiment: Experiment, settings: ActorCriticSettings) -> None:
        self._env = make_vector_env(
            experiment.env, experiment.env_config, *experiment.copies, single=bool(experiment.wiring.actions.omitted)
        )
        self.trials, self._experiment = experiment.copies.size, experiment
        try:
            self._learner = ActorCritic(self._env, experiment.wiring, settings, experiment.seed)
        except BaseException:
            self.close()
            raise

    def iterate(self) -> tuple[int, np.ndarray, dict[str, float]]:
        episodes = self._learner.run(_ONLINE_STEPS)
        return int(self._learner.env_steps.mean()), episodes[:, 1:], self._learner.agent_returns.columns()

    def diagnosis(self) -> list[str]:
        return []

    def save(self, folder: Path) -> None:
        state = {key: np.ascontiguousarray(array) for key, array in self._learner.get_state().items()}
        (folder / "state.safetensors").write_bytes(safetensors.numpy.save(state))

    def restore(self, folder: Path) -> None:
        self._learner.set_state(safetensors.numpy.load((folder / "state.safetensors").read_bytes()))

    def start_from(self, models: Mapping[str, PolicyModel]) -> None:
        self._learner.start_from(models)

    def policy(self) -> CoagentPolicy:
        return CoagentPolicy(self._learner.wiring, self._learner.models(0), _trained_on(self._experiment))

    def chooser(self, rng: np.random.Generator) -> Chooser:
        return chooser(self._learner.models(0), rng)

    def close(self) -> None:
        self._env.close()
