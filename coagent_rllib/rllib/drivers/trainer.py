"""An RLlib Algorithm, as the command line drives it."""

import contextlib
import logging
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import ray
import torch
from ray.exceptions import RayTaskError
from ray.rllib.core import ALL_MODULES
from ray.rllib.utils import metrics as keys

from coagent_rllib.engine.agent_returns import AGENT_RETURN
from coagent_rllib.engine.stepper import Chooser
from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.models import PolicyModel, chooser
from coagent_rllib.learning.preset.keys import AUTO, OVERRIDES
from coagent_rllib.learning.update.update import CRITIC
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.policy.trained import CoagentPolicy
from coagent_rllib.rllib.config import CoagentPGConfig, CoagentPPOConfig
from coagent_rllib.rllib.envs import AGENT_RETURNS, EXECUTION_RATE
from coagent_rllib.rllib.learner import GAMMA, PRICE
from coagent_rllib.rllib.local import apart_from_signals, start_local_ray
from coagent_rllib.rllib.settings.file_keys import read_settings
from coagent_rllib.rllib.settings.gpus import require_gpu
from coagent_rllib.rllib.settings.lag import settle_lag
from coagent_rllib.rllib.settings.preset import MODELS

# Written out in a run folder, so that a later release's defaults cannot change the run.
_STORED = (
    "preset",
    *("critic", "critic_model", "discount_weighting", "normalize_observations", "gamma", "lambda_", "lr"),
    *("train_batch_size_per_learner", "minibatch_size", "num_epochs", "clip_param", "use_kl_loss", "entropy_coeff"),
    *("vf_loss_coeff", "vf_clip_param", "num_envs_per_env_runner", "batch_mode", "credit", "max_kl", "initial_log_std"),
)
_LOSSES = ("policy_loss", "entropy", "mean_kl_loss", "vf_loss", "vf_explained_var")


def config_of(
    algorithm: str, data: Any, wiring: Wiring | None = None, env_steps: int | None = None, **fixed: Any
) -> tuple[CoagentPPOConfig, dict[str, Any]]:
    """Returns the checked config of a file's `config` section, and that section with its defaults written out.

    `env_steps` is where the run stops. It is not among what is written out, so a later stop stretches the schedules.
    """
    quieten()
    settings = read_settings(data)
    config = CoagentPGConfig() if algorithm == "pg" else CoagentPPOConfig()
    config.normalize_observations = True  # a file's env is often one whose scales the user has not looked at
    config.initial_log_std = "auto"
    if settings.get("critic") == "none":
        config.lambda_, config.batch_mode = 1.0, "complete_episodes"
    config._forget_what_was_set()
    config.total_env_steps = env_steps
    config.rl_module(model_config=settings.get("model_config", {}))
    config.update_from_dict({key: value for key, value in settings.items() if key != "model_config"} | fixed)
    if config.minibatch_size and "minibatch_size" not in settings and config.preset != AUTO:
        config.minibatch_size = min(config.minibatch_size, config.train_batch_size_per_learner)
    config.log_sys_usage, config.log_level = False, "ERROR"
    config._errors_end_the_run = not (settings.get("restart_failed_env_runners") or config.ignore_env_runner_failures)
    with our_errors():
        if wiring is not None:
            settle_lag(config)
            config._apply_preset(wiring)
        config.validate()
    stored = {key: getattr(config, key) for key in _STORED} | dict(config._chosen) | settings
    if config._chosen:
        stored[OVERRIDES] = config._chosen[OVERRIDES]  # which has the user's too
        stored["model_config"] = stored.pop(MODELS)
    stored.pop("train_batch_size", None)
    return config, stored


@contextlib.contextmanager
def our_errors() -> Iterator[None]:
    """Turns RLlib's ValueErrors into ours, and unwraps one of ours that an actor raised."""
    try:
        yield
    except RayTaskError as error:
        raise (error.cause if isinstance(error.cause, CoagentError) else error) from None
    except CoagentError:
        raise
    except ValueError as error:
        raise CoagentError(str(error).partition("\nTo suppress all validation errors")[0]) from error


def quieten() -> None:
    for name in ("ray", "ray.rllib", "ray.tune", "ray._common.deprecation"):
        logging.getLogger(name).setLevel(logging.ERROR)


def connect(address: str | None, cpus: float = 0) -> None:
    """Joins that cluster as it is, or else starts a Ray on loopback with at least `cpus`."""
    if ray.is_initialized():
        return quieten()
    handler = signal.getsignal(signal.SIGTERM)
    if address is None:
        # Ray would wait for ever for cores that the machine lacks, where sharing them only costs time.
        with apart_from_signals():
            start_local_ray(num_cpus=max(os.cpu_count() or 1, int(np.ceil(cpus))), log_to_driver=False)
    else:
        try:
            ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise CoagentError(f"--address {address}: no Ray cluster answers there. {error}") from None
    if callable(handler) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)  # Ray has put its own there
    quieten()


def resources_of(config: Any) -> Any:
    return config.algo_class.default_resource_request(config)


def reserve(config: Any, address: str | None) -> None:
    """Starts or joins a Ray, unless the whole run stays in this process."""
    remote = config.num_env_runners or config.num_learners or config.evaluation_num_env_runners
    if address is None and not (remote or config.num_gpus_per_learner):
        return
    needed = resources_of(config).required_resources if address is None else {}  # a cluster is taken as it is
    connect(address, needed.get("CPU", 0))
    require_ray_gpus(needed.get("GPU", 0))
    require_gpu("cuda" if torch.cuda.is_available() else "cpu", own_gpus(config), "num_gpus_per_learner")


def require_ray_gpus(needed: float) -> None:
    """Refuses what would wait for ever for a GPU."""
    if needed > (found := ray.cluster_resources().get("GPU", 0)):
        raise CoagentError(f"the config asks for {needed:g} GPU(s), but Ray finds {found:g}.", ("config",))


def own_gpus(config: Any) -> float:
    """Returns the GPUs that a run needs in its own process, for a learner that is not remote."""
    return 0 if config is None or config.num_learners else config.num_gpus_per_learner


class AlgorithmTrainer:
    trials = 1

    def __init__(self, config: Any, address: str | None = None) -> None:
        reserve(config, address)
        self.algorithm = config.build_algo()
        self._sampled_before = self._sampled()
        self._cut_short = False

    @property
    def updating(self) -> bool:
        """Whether the iteration under way has got samples. Until it has, all is as the last one left it."""
        return not self.on_clock and self._sampled() != self._sampled_before

    @property
    def on_clock(self) -> bool:
        return self.algorithm.config.hz is not None

    def halt(self) -> None:
        """Tells a device to close, without waiting. A signal's handler may call this."""
        self.algorithm.env_runner.device.halt()

    def shut(self) -> None:
        """Returns once the device is closed."""
        self.algorithm.env_runner.device.shut()

    def report(self) -> dict[str, Any]:
        return self.algorithm._lag_report()

    def start_critic_from(self, run: Path) -> bool:
        """Takes the critic of a run's or a checkpoint's folder, and returns whether there is one that fits."""
        module = self.algorithm.learner_group._learner.module[CRITIC]
        for folder in (run / "checkpoint", run, run.parent / "checkpoint"):
            if (saved := folder / "learner_group" / "learner" / "rl_module" / CRITIC).is_dir():
                with contextlib.suppress(CoagentError):
                    module.restore_from_path(saved.absolute())
                    return True
        return False

    def _sampled(self) -> int:
        key = keys.ENV_RUNNER_RESULTS, keys.NUM_ENV_STEPS_SAMPLED_LIFETIME
        return int(self.algorithm.metrics.peek(key, default=0))

    def start_from(self, models: Mapping[str, PolicyModel]) -> None:
        """Gives those policies these weights."""
        states = {name: model.state_dict(prefix="model.") for name, model in models.items()}
        self.algorithm.set_weights({name: {k: v.numpy() for k, v in own.items()} for name, own in states.items()})

    def iterate(self) -> tuple[int, np.ndarray, dict[str, float]]:
        results = self._train()
        sampled = results[keys.ENV_RUNNER_RESULTS]
        metrics = {AGENT_RETURN + agent: earned for agent, earned in sampled.get(AGENT_RETURNS, {}).items()}
        metrics |= execution_rates_in(results)
        prices = results.get(keys.LEARNER_RESULTS, {}).get(ALL_MODULES, {}).get(PRICE, {})
        metrics |= {f"{PRICE}/{name}": price for name, price in prices.items()}
        metrics[GAMMA] = results.get(keys.LEARNER_RESULTS, {}).get(ALL_MODULES, {}).get(GAMMA)
        interval = self.algorithm.config.evaluation_interval
        evaluated = results.get(keys.EVALUATION_RESULTS, {}).get(keys.ENV_RUNNER_RESULTS)
        if evaluated and self.algorithm.iteration % interval == 0:  # RLlib repeats the last result in between
            metrics["evaluation_return"] = evaluated.get(keys.EPISODE_RETURN_MEAN)
        report = self.report()
        if late := report.pop("late", None):
            metrics |= {f"late/{name}": share for name, share in late.items()}
        metrics |= report | ({} if late is None else {"late": max(late.values(), default=0.0)})
        env_steps = int(sampled.get(keys.NUM_ENV_STEPS_SAMPLED_LIFETIME, 0))
        return env_steps, self.algorithm.finished_episodes, _numbers(metrics) | losses_in(results)

    def _train(self) -> dict[str, Any]:
        self._sampled_before = self._sampled()
        try:
            return self.algorithm.train()
        except KeyboardInterrupt:
            self._cut_short = True
            raise
        except RayTaskError as error:
            raise (error.cause if isinstance(error.cause, CoagentError) else error) from None

    def diagnosis(self) -> list[str]:
        return self.algorithm._diagnosis()

    def save(self, folder: Path) -> None:
        self.algorithm.save_to_path(folder.absolute())

    def restore(self, folder: Path) -> None:
        self.algorithm.restore_from_path(folder.absolute())

    def policy(self) -> CoagentPolicy | None:
        return CoagentPolicy.from_algorithm(self.algorithm)

    def chooser(self, rng: np.random.Generator) -> Chooser:
        return chooser(CoagentPolicy.from_algorithm(self.algorithm).models, rng)  # a file cannot set connectors

    def close(self) -> None:
        groups = (self.algorithm.env_runner_group, self.algorithm.eval_env_runner_group) if self._cut_short else ()
        for group in filter(None, groups):
            group._worker_manager.clear()  # kills the remote runners, where `stop` would wait for a hung one
        self.algorithm.stop()
        with contextlib.suppress(OSError):
            os.rmdir(self.algorithm.logdir)  # RLlib makes one under ~/ray_results, and leaves it empty


def execution_rates_in(results: Mapping[str, Any]) -> dict[str, float]:
    rates = results[keys.ENV_RUNNER_RESULTS].get(EXECUTION_RATE, {})
    return _numbers({f"{EXECUTION_RATE}/{name}": rate for name, rate in rates.items()})


def losses_in(results: Mapping[str, Any]) -> dict[str, float]:
    """Lists the modules by name, since RLlib's order differs by process."""
    learned = {name: own for name, own in results.get(keys.LEARNER_RESULTS, {}).items() if name != ALL_MODULES}
    return _numbers({f"{key}/{name}": own.get(key) for name, own in sorted(learned.items()) for key in _LOSSES})


def _numbers(metrics: Mapping[str, Any]) -> dict[str, float]:
    return {key: float(value) for key, value in metrics.items() if isinstance(value, Real) and value == value}
