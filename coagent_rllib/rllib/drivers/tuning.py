"""Drives Ray Tune for the command line."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ray import tune
from ray.tune.logger import TBXLoggerCallback
from ray.tune.schedulers import ASHAScheduler, PopulationBasedTraining

from coagent_rllib.analysis.events import EventWriter
from coagent_rllib.rllib.drivers.trainer import connect, quieten, require_ray_gpus, resources_of

_NAME = "trials"
_VALUES = "values"
_CHECKPOINT_EVERY = 25  # iterations
_CHECKPOINT_SECONDS = 60.0  # for a slow env, whose 25 iterations may take hours
_PBT_ROUNDS = 8


@dataclass(frozen=True)
class Study:
    make: Callable[[Mapping[str, Any]], Any]  # a trial's values to an object with step, save, restore and close
    candidates: Sequence[Mapping[str, Any]]
    configs: Sequence[Any]  # each candidate's AlgorithmConfig, if it has one
    scheduler: str
    env_steps: int
    mutate: Callable[[Mapping[str, Any]], Mapping[str, Any]]


class Outcome(NamedTuple):
    values: dict[str, Any]
    last: dict[str, Any]
    error: str | None
    saved: str | None


def run(
    study: Study, out: Path, resume: bool, address: str | None, watch: Callable[[int, int], None] | None
) -> list[Outcome]:
    needs = [resources_of(config) for config in study.configs if config is not None]
    largest = max(needs, key=_gpus_and_cpus, default=tune.PlacementGroupFactory([{"CPU": 1}]))
    gpus, cpus = _gpus_and_cpus(largest)
    connect(address, cpus)
    if address is None:
        require_ray_gpus(gpus)
    os.environ.setdefault("RAY_CHDIR_TO_TRIAL_DIR", "0")
    os.environ.setdefault("TUNE_GLOBAL_CHECKPOINT_S", "5")  # what a kill can lose of the list of trials
    trainable = tune.with_resources(_trainable(study.make), largest)
    space = {_VALUES: tune.grid_search([dict(candidate) for candidate in study.candidates])}
    path = out.absolute() / _NAME
    _Counter.watch = watch
    _Counter.total = len(study.candidates)
    _Counter.ended = None
    if resume and tune.Tuner.can_restore(path):
        tuner = tune.Tuner.restore(str(path), trainable, resume_errored=True, param_space=space)
    else:
        tuner = tune.Tuner(
            trainable,
            param_space=space,
            tune_config=tune.TuneConfig(
                metric="score",
                mode="max",
                reuse_actors=True,  # a new process spends longer on imports than many trials do on training
                scheduler=_scheduler(study),
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name=_NAME,
                storage_path=str(out.absolute()),
                verbose=0,
                callbacks=[_Counter(), _Board()],
                checkpoint_config=tune.CheckpointConfig(
                    # PBT may still need a checkpoint that its trial has left behind.
                    num_to_keep=None if study.scheduler == "pbt" else 2,
                    checkpoint_frequency=_CHECKPOINT_EVERY,
                    checkpoint_at_end=True,
                ),
            ),
        )
    grid = tuner.fit()
    # Tune answers Ctrl-C by saving and returning. By then, the trials that it stopped look finished too.
    ended = sum(trial.is_finished() for trial in grid._experiment_analysis.trials)
    if (ended if _Counter.ended is None else _Counter.ended) < len(study.candidates):
        raise KeyboardInterrupt
    return [
        Outcome(
            values=result.config[_VALUES],
            last=result.metrics or {},
            error=result.error and str(getattr(result.error, "cause", result.error)).strip().splitlines()[-1],
            saved=result.checkpoint and result.checkpoint.path,
        )
        for result in grid
    ]


def _gpus_and_cpus(need: Any) -> tuple[float, float]:
    return need.required_resources.get("GPU", 0), need.required_resources["CPU"]


def _scheduler(study: Study) -> Any:
    if study.scheduler == "asha":
        # Trials end by their own stop rule, which max_t must not get ahead of.
        return ASHAScheduler(
            "env_steps", max_t=2 * study.env_steps, grace_period=max(1, study.env_steps // 4), reduction_factor=2
        )
    if study.scheduler == "pbt":
        mutate = study.mutate
        return PopulationBasedTraining(
            "env_steps",
            perturbation_interval=study.env_steps / _PBT_ROUNDS,
            custom_explore_fn=lambda config: {_VALUES: mutate(config[_VALUES])},
        )
    return None


def _trainable(make: Callable[[Mapping[str, Any]], Any]) -> type:
    class CoagentTrial(tune.Trainable):
        def setup(self, config: dict[str, Any]) -> None:
            quieten()
            self._trial = make(config[_VALUES])
            self._saved_at = time.monotonic()

        def reset_config(self, new_config: dict[str, Any]) -> bool:
            self.cleanup()
            self.setup(new_config)
            return True

        def step(self) -> dict[str, Any]:
            result = self._trial.step()
            due = time.monotonic() - self._saved_at >= _CHECKPOINT_SECONDS
            return {**result, "should_checkpoint": True} if due else result

        def save_checkpoint(self, checkpoint_dir: str) -> None:
            self._trial.save(Path(checkpoint_dir))
            self._saved_at = time.monotonic()

        def load_checkpoint(self, checkpoint_dir: str) -> None:
            self._trial.restore(Path(checkpoint_dir))

        def cleanup(self) -> None:
            self._trial.close()

    return CoagentTrial


class _Board(TBXLoggerCallback):
    """Stands in for Tune's own logger, which a full disk would hang."""

    def __init__(self) -> None:
        super().__init__()
        self._summary_writer_cls = EventWriter


class _Counter(tune.Callback):
    # On the class, since Tune pickles its callbacks.
    watch: Any = None
    total = 0
    ended: int | None = None

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        _Counter.ended = sum(trial.is_finished() for trial in trials)
        if _Counter.watch:
            _Counter.watch(_Counter.ended, _Counter.total)
