"""The iterations of one run, with its log and its checkpoints."""

import copy
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from functools import partial
from typing import Any

from coagent_rllib.analysis.curves import draw_run
from coagent_rllib.errors import NonFiniteError, WriteError, warn
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.stop import Progress
from coagent_rllib.experiment.runs.interrupts import ENDINGS, Interrupts
from coagent_rllib.experiment.runs.progress_log import ProgressLog, read_curve
from coagent_rllib.experiment.runs.run_folder import CURVE_FILE, RunFolder
from coagent_rllib.experiment.runs.trainers import Trainer

# Told a run's label, stop rule and figures after each iteration.
ProgressCallback = Callable[[str, Mapping[str, float], Mapping[str, Any]], None]
Examiner = Callable[[Trainer, Progress], None]
_LAST_ROWS = 5  # one iteration's execution rate is too noisy to judge by


class Session:
    """Iterates from a run's start or its checkpoint. `saved` is the progress that the checkpoint holds."""

    def __init__(
        self, experiment: Experiment, run: RunFolder, trainer: Trainer, saved: Progress | None, interrupts: Interrupts
    ) -> None:
        self._experiment, self._run, self._trainer, self._interrupts = experiment, run, trainer, interrupts
        self._progress = saved or Progress(trainer.trials)
        self._iterating = False
        self.saved = copy.copy(self._progress)
        self._saved_at = self._progress.seconds
        self.rows: deque[dict[str, Any]] = deque(maxlen=_LAST_ROWS)
        if saved is None:
            self._save()

    def until_stopped(self, checkpoint_every: float, examine: Examiner, watch: ProgressCallback | None) -> str:
        """Returns the stop rule or the signal that ended the run."""
        experiment, out = self._experiment, self._run.path
        try:
            try:
                with self._interrupts.deferred(self._updating), self._sampling():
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
        log = ProgressLog(self._run.path, progress.iteration, progress.env_steps)
        with ExitStack() as stack:
            stack.callback(self._write, log.close)
            examine(trainer, progress)
            while not (stopped_by := progress.met(experiment.stop) or self._interrupts.first):
                if progress.seconds - self._saved_at >= checkpoint_every:
                    self._saved_at = progress.seconds
                    self._write(self._save)
                self._iterating = True
                self.rows.append(iterate(trainer, progress))
                self._write(partial(log.append, self.rows[-1]))
                self._iterating = False
                examine(trainer, progress)
                if watch:
                    watch(experiment.name, experiment.stop, progress.figures())
        return stopped_by

    def diagnosis(self, stopped_by: str) -> list[str]:
        return [] if stopped_by in ENDINGS else self._trainer.diagnosis()

    def _sampling(self) -> AbstractContextManager[None]:
        """Surrounds the iterations. The last checkpoint comes after it."""
        return nullcontext()

    def _write(self, write: Callable[[], None]) -> None:
        """Writes something while the run goes on."""
        write()

    def _updating(self) -> bool:
        """Says whether the weights may be half way through an update. Online, each step leaves them whole."""
        return self._iterating and getattr(self._trainer, "updating", False)

    def _save(self) -> None:
        with self._interrupts.shielded():
            self._run.save(self._trainer, self._progress)
            self.saved = copy.copy(self._progress)


def iterate(trainer: Trainer, progress: Progress) -> dict[str, Any]:
    """Trains for one iteration, and returns its row of progress.csv."""
    start = time.perf_counter()
    env_steps, episodes, metrics = trainer.iterate()
    progress.advance(env_steps, episodes, time.perf_counter() - start)
    return {"iteration": progress.iteration, **progress.figures(), **metrics}
