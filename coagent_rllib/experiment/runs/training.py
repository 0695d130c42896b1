"""One run, from an experiment to its folder."""

import copy
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from coagent_rllib.analysis.curves import draw_run
from coagent_rllib.errors import NonFiniteError, WriteError, warn
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.stop import Progress
from coagent_rllib.experiment.runs.folders import claimed, new_folder
from coagent_rllib.experiment.runs.interrupts import INTERRUPTS, Interrupts
from coagent_rllib.experiment.runs.progress_log import ProgressLog, read_curve
from coagent_rllib.experiment.runs.run_folder import CURVE_FILE, RunFolder
from coagent_rllib.experiment.runs.trainers import Trainer, plan
from coagent_rllib.experiment.runs.warm_start import fitted_to, warm_start
from coagent_rllib.learning.update.prices import OVER

# Told a run's label, stop rule and figures after each iteration.
ProgressCallback = Callable[[str, Mapping[str, float], Mapping[str, Any]], None]
Examiner = Callable[[Trainer, Progress], None]
_LAST_ROWS = 5  # one iteration's execution rate is too noisy to judge by


def train(
    experiment: Experiment,
    out: Path | None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    init: Path | None = None,
    address: str | None = None,
    checkpoint_every: float = 60.0,
    interrupts: Interrupts | None = None,
    watch: ProgressCallback | None = None,
    tell: Callable[[str], None] = lambda message: None,
    announce: Callable[[str], None] = lambda preset: None,
    examine: Examiner = lambda trainer, progress: None,
) -> dict[str, Any]:
    """Trains into `out`, or a new folder. `examine` is called at the start and after each iteration, off the clock."""
    checked = plan(experiment)
    interrupts = interrupts or Interrupts()
    if resume and out is not None:
        init = RunFolder(out).init_on_resuming(init)
    if init and (fitted := fitted_to(init, experiment)) is not experiment:
        experiment = fitted
        checked = plan(fitted)
    start = warm_start(init, experiment, checked.models) if init else None  # before --overwrite may remove that run
    run = RunFolder(out := out or new_folder(experiment.name))
    with claimed(out):
        if (stored := run.open(experiment, resume, overwrite)) is not experiment:
            experiment = stored
            checked = plan(stored)
        with _closed(checked.start(address), interrupts) as trainer:
            if overwrite:
                run.clear()
            restored = run.restore(trainer)
            run.begin(experiment, checked.settings, start.to_data() if start else None)
            if experiment.algorithm == "ppo":
                announce(checked.settings["preset"])
            if start:
                trainer.start_from(start.models)
                tell(start.summary())
            session = _Session(experiment, run, trainer, restored, interrupts)
            stopped_by = session.until_stopped(checkpoint_every, examine, watch)
            result = {**session.saved.figures(), "final_return": session.saved.final_return(), "stopped_by": stopped_by}
            result |= {"init": origin} if (origin := run.init()) else {}
            result["diagnosis"] = [] if stopped_by in INTERRUPTS else trainer.diagnosis()
            if stopped_by not in INTERRUPTS:
                run.finish(result)
                _warn_of_overspending(experiment.wiring.budgets, session.rows, out)
    return {**result, "out": str(out)}


@contextmanager
def _closed(trainer: Trainer, interrupts: Interrupts) -> Iterator[Trainer]:
    try:
        yield trainer
    finally:
        try:
            trainer.close()
        except (KeyboardInterrupt, Exception):
            if not interrupts.first:  # after a signal, the env may hang or be gone
                raise


class _Session:
    """Iterates from a run's start or its checkpoint. `saved` is the progress that the checkpoint holds."""

    def __init__(
        self, experiment: Experiment, run: RunFolder, trainer: Trainer, saved: Progress | None, interrupts: Interrupts
    ) -> None:
        self._experiment, self._run, self._trainer, self._interrupts = experiment, run, trainer, interrupts
        self._progress = saved or Progress(trainer.trials)
        self._iterating = False
        self.saved = copy.copy(self._progress)
        self.rows: deque[dict[str, Any]] = deque(maxlen=_LAST_ROWS)
        if saved is None:
            self._save()

    def until_stopped(self, checkpoint_every: float, examine: Examiner, watch: ProgressCallback | None) -> str:
        """Returns the stop rule or the signal that ended the run."""
        experiment, out = self._experiment, self._run.path
        try:
            try:
                with self._interrupts.deferred(self._updating):
                    stopped_by = self._iterate(checkpoint_every, examine, watch)
            except (KeyboardInterrupt, Exception) as error:
                # A signal to the whole group also ends the env's own processes, and so may show as any error.
                if not self._interrupts.first or isinstance(error, NonFiniteError | WriteError):
                    raise
                stopped_by = self._interrupts.first
            if self._updating():
                warn(f"an update was cut short, so {out} keeps the checkpoint of env step {self.saved.env_steps:,}.")
            else:
                self._save()
        except (NonFiniteError, WriteError) as error:
            raise type(error)(f"{error} {out} keeps the checkpoint of env step {self.saved.env_steps:,}.") from None
        finally:
            with self._interrupts.shielded(), suppress(OSError):  # a picture must not hide why the run ended
                draw_run(read_curve(out), experiment.name, experiment.stop, out / CURVE_FILE)
        return stopped_by

    def _iterate(self, checkpoint_every: float, examine: Examiner, watch: ProgressCallback | None) -> str:
        experiment, trainer, progress = self._experiment, self._trainer, self._progress
        with closing(ProgressLog(self._run.path, progress.iteration, progress.env_steps)) as log:
            examine(trainer, progress)
            while not (stopped_by := progress.met(experiment.stop) or self._interrupts.first):
                if progress.seconds - self.saved.seconds >= checkpoint_every:
                    self._save()
                self._iterating = True
                self.rows.append(iterate(trainer, progress))
                log.append(self.rows[-1])
                self._iterating = False
                examine(trainer, progress)
                if watch:
                    watch(experiment.name, experiment.stop, progress.figures())
        return stopped_by

    def _updating(self) -> bool:
        """Says whether the weights may be half way through an update. Online, each step leaves them whole."""
        return self._iterating and getattr(self._trainer, "updating", False)

    def _save(self) -> None:
        with self._interrupts.shielded():
            self._run.save(self._trainer, self._progress)
            self.saved = copy.copy(self._progress)


def _warn_of_overspending(budgets: Mapping[str, float], rows: Sequence[Mapping[str, Any]], out: Path) -> None:
    """Warns if a run ends over a budget. A gate overspends while it learns, so a short run may."""
    for name, budget in budgets.items():
        rates = [row[column] for row in rows if (column := f"execution_rate/{name}") in row]
        if rates and (rate := np.mean(rates)) > OVER * budget:
            warn(
                f"{out} ends with coagent {name!r} executing on {rate:.3g} of the steps, over its execution_budget of "
                f"{budget:g}. Train for longer, or raise the budget."
            )


def iterate(trainer: Trainer, progress: Progress) -> dict[str, Any]:
    """Trains for one iteration, and returns its row of progress.csv."""
    start = time.perf_counter()
    env_steps, episodes, metrics = trainer.iterate()
    progress.advance(env_steps, episodes, time.perf_counter() - start)
    return {"iteration": progress.iteration, **progress.figures(), **metrics}
