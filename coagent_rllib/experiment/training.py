"""One run, from an experiment to its folder."""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from coagent_rllib.analysis.curves import draw_run
from coagent_rllib.errors import NonFiniteError, warn
from coagent_rllib.experiment.experiment import Experiment
from coagent_rllib.experiment.folders import claimed
from coagent_rllib.experiment.interrupts import INTERRUPTS, deferred_interrupts
from coagent_rllib.experiment.progress_log import ProgressLog, read_curve
from coagent_rllib.experiment.run_folder import CURVE_FILE, RunFolder
from coagent_rllib.experiment.stop import Progress
from coagent_rllib.experiment.trainers import Trainer, plan
from coagent_rllib.learning.update.prices import OVER

# Told a run's label, stop rule and figures after each iteration.
Watcher = Callable[[str, Mapping[str, float], Mapping[str, Any]], None]
_LAST_ROWS = 5  # one iteration's execution rate is too noisy to judge by


def train(
    experiment: Experiment,
    out: Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    address: str | None = None,
    checkpoint_every: float = 60.0,
    watch: Watcher | None = None,
    examine: Callable[[Trainer, Progress], None] = lambda trainer, progress: None,
) -> dict[str, Any]:
    """Trains into `out`. `examine` is called at the start and after each iteration, off the run's clock."""
    checked, run = plan(experiment), RunFolder(out)
    with ExitStack() as stack:
        stack.enter_context(claimed(out))
        if (stored := run.open(experiment, resume, overwrite)) is not experiment:
            experiment, checked = stored, plan(stored)
        trainer = stack.enter_context(closing(checked.start(address)))
        received = stack.enter_context(deferred_interrupts())  # only now, since Ray sets its own handler
        if overwrite:
            run.clear()
        progress = run.restore(trainer)
        run.begin(experiment, checked.settings)
        if progress is None:
            run.save(trainer, progress := Progress(trainer.trials))
        stack.callback(lambda: draw_run(read_curve(out), experiment.name, experiment.stop, out / CURVE_FILE))
        log = stack.enter_context(closing(ProgressLog(out, progress.iteration, progress.env_steps)))
        saved_at, saved_steps = progress.seconds, progress.env_steps
        rows: deque[dict[str, Any]] = deque(maxlen=_LAST_ROWS)
        examine(trainer, progress)
        while not (stopped_by := progress.met(experiment.stop) or next(iter(received), None)):
            if progress.seconds - saved_at >= checkpoint_every:
                run.save(trainer, progress)
                saved_at, saved_steps = progress.seconds, progress.env_steps
            try:
                rows.append(iterate(trainer, progress))
                log.append(rows[-1])
                examine(trainer, progress)
            except NonFiniteError as error:
                raise NonFiniteError(f"{error} {out} keeps the checkpoint of env step {saved_steps:,}.") from None
            if watch:
                watch(experiment.name, experiment.stop, progress.figures())
        run.save(trainer, progress)
        result = {**progress.figures(), "stopped_by": stopped_by}
        if stopped_by not in INTERRUPTS:
            run.finish(result)
            _warn_of_overspending(experiment.wiring.budgets, rows, out)
    return {**result, "out": str(out)}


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
