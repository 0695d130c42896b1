"""Trains the runs of a comparison, one after another or side by side."""

import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from coagent_rllib.errors import NonFiniteError, recorded_warnings
from coagent_rllib.experiment.files.experiment import LARGEST_SEED, Experiment
from coagent_rllib.experiment.runs.interrupts import Interrupts
from coagent_rllib.experiment.runs.periodic_evaluation import PeriodicEvaluation
from coagent_rllib.experiment.runs.progress_log import read_curve
from coagent_rllib.experiment.runs.run_folder import RunFolder
from coagent_rllib.experiment.runs.session import ProgressCallback
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.experiment.runs.training import train
from coagent_rllib.experiment.studies.workload import spoken

_STEADY_SECONDS = 10.0  # before which the pace says little
_LOOK_SECONDS = 2.0  # between two readings of the progress of jobs


class Job(NamedTuple):
    experiment: Experiment
    folder: Path
    may_diverge: bool = False  # a trial of a search then loses, and ends nothing


def evaluation_seed(seed: int) -> int:
    """Returns the seed of the episodes that judge every arm's run on `seed`. It trains no run."""
    return LARGEST_SEED + 1 + seed


def steps_left(folder: Path, budget: int) -> int:
    """Counts the env steps that a run still has to train for. It is at least 1 until the run has finished."""
    run = RunFolder(folder)
    return 0 if (run.result() or {}).get("env_steps", 0) >= budget else max(1, budget - run.saved_steps())


@dataclass
class Runner:
    home: Path  # of the arms
    budget: int
    episodes: int
    total: int  # env steps that are left in all runs
    interrupts: Interrupts
    address: str | None = None
    jobs: int = 1
    watch: ProgressCallback | None = None
    _done: dict[Path, float] = field(default_factory=dict)  # env steps of each run, in this command
    _first: tuple[float, float] | None = None  # the time and the env steps once start-up was over

    def run(self, jobs: Sequence[Job]) -> set[Path]:
        """Trains those that have not finished. Returns the folders of the trials that diverged."""
        for job in jobs:
            RunFolder(job.folder).open(job.experiment, resume=True, overwrite=False)
        left = {job.folder: steps_left(job.folder, self.budget) for job in jobs}
        unfinished = [job for job in jobs if left[job.folder]]
        diverged = set[Path]()

        def note(job: Job, figures: Mapping[str, Any]) -> None:
            self._done[job.folder] = max(0, min(0, figures["env_steps"] - self.budget) + left[job.folder])
            if self.watch:
                label = job.folder.relative_to(self.home).as_posix()
                self.watch(label, job.experiment.stop, {**figures, "time_left": self._time_left()})

        if self.jobs > 1 and unfinished:
            diverged = self._side_by_side(unfinished, note)
        else:
            for job in unfinished:
                if not _train(job, self.budget, self.episodes, self.address, self.interrupts, partial(note, job)):
                    diverged.add(job.folder)
                if self.interrupts.first:
                    break
        if self.interrupts.first:
            raise KeyboardInterrupt
        return diverged

    def _time_left(self) -> str | None:
        now = time.monotonic()
        done = sum(self._done.values())
        then, before = self._first = self._first or (now, done)
        if now - then < _STEADY_SECONDS or done <= before:
            return None
        return spoken((now - then) * max(0, self.total - done) / (done - before))

    def _side_by_side(self, jobs: Sequence[Job], note: Callable[[Job, Mapping[str, Any]], None]) -> set[Path]:
        from coagent_rllib.rllib.drivers.jobs import side_by_side

        results: dict[int, Any] = {}
        looked_at = time.monotonic()

        def look(job: Job) -> None:
            curve = read_curve(job.folder)
            if len(curve["env_steps"]):
                note(
                    job, {key: values[-1] for key, values in curve.items()} | {"env_steps": int(curve["env_steps"][-1])}
                )

        def ended(index: int, result: Any) -> None:
            results[index] = result
            look(jobs[index])

        def go_on() -> bool:
            nonlocal looked_at
            if self.interrupts.first or any(isinstance(result, BaseException) for result in results.values()):
                stop.touch()
                return False
            if time.monotonic() - looked_at >= _LOOK_SECONDS:
                for job in [job for index, job in enumerate(jobs) if index not in results][: self.jobs][::-1]:
                    look(job)
                looked_at = time.monotonic()
            return True

        with tempfile.TemporaryDirectory() as folder, self.interrupts.deferred():
            stop = Path(folder, "stop")
            works = [partial(_train_apart, job, self.budget, self.episodes, self.address, stop) for job in jobs]
            side_by_side(works, [plan(job.experiment).rllib for job in jobs], self.jobs, go_on, ended)
        for result in results.values():
            if isinstance(result, BaseException) and not self.interrupts.first:
                raise result
        return {jobs[index].folder for index, result in results.items() if result is False}


def _train(
    job: Job,
    budget: int,
    episodes: int,
    address: str | None,
    interrupts: Interrupts,
    note: Callable[[Mapping[str, Any]], None],
) -> bool:
    """Returns False for a trial that diverged."""
    one, folder = job.experiment, job.folder
    evaluation = PeriodicEvaluation(one, folder, budget, episodes, evaluation_seed(one.seed))
    watch: ProgressCallback = lambda label, stop, figures: note(figures)
    finite = True
    with recorded_warnings() as said:
        try:
            train(one, folder, resume=True, address=address, interrupts=interrupts, watch=watch, examine=evaluation)
        except NonFiniteError:
            if not job.may_diverge:
                raise
            finite = False
    RunFolder(folder).add_warnings(said)
    return finite


def _train_apart(job: Job, budget: int, episodes: int, address: str | None, stop: Path) -> bool:
    """Trains in a process that gets no signal. It saves and ends once the file `stop` exists."""
    interrupts = Interrupts()

    def note(figures: Mapping[str, Any]) -> None:
        interrupts.first = "SIGTERM" if stop.exists() else None

    return _train(job, budget, episodes, address, interrupts, note)
