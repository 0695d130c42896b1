"""One run, from an experiment to its folder."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np

from coagent_rllib.errors import warn
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.device_session import DeviceSession
from coagent_rllib.experiment.runs.folders import claimed, new_folder
from coagent_rllib.experiment.runs.interrupts import ENDINGS, Interrupts
from coagent_rllib.experiment.runs.run_folder import RunFolder
from coagent_rllib.experiment.runs.session import Examiner, ProgressCallback, Session
from coagent_rllib.experiment.runs.trainers import Trainer, plan
from coagent_rllib.experiment.runs.warm_start import fitted_to, warm_start
from coagent_rllib.learning.update.prices import OVER
from coagent_rllib.policy.device.handle import one_device

_CRITIC_CAME = {True: "Its critic comes too.", False: "It has no critic that fits, so that starts anew."}


@one_device()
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
            kind = DeviceSession if getattr(trainer, "on_clock", False) else Session
            if start and kind is DeviceSession:
                tell(_CRITIC_CAME[cast(Any, trainer).start_critic_from(start.run)])
            session = kind(experiment, run, trainer, restored, interrupts)
            stopped_by = session.until_stopped(checkpoint_every, examine, watch)
            result = {**session.saved.figures(), "final_return": session.saved.final_return(), "stopped_by": stopped_by}
            result |= {"init": origin} if (origin := run.init()) else {}
            result |= getattr(trainer, "report", dict)()
            result["diagnosis"] = session.diagnosis(stopped_by)
            if stopped_by not in ENDINGS:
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


def _warn_of_overspending(budgets: Mapping[str, float], rows: Sequence[Mapping[str, Any]], out: Path) -> None:
    """Warns if a run ends over a budget. A gate overspends while it learns, so a short run may."""
    for name, budget in budgets.items():
        rates = [row[column] for row in rows if (column := f"execution_rate/{name}") in row]
        if rates and (rate := np.mean(rates)) > OVER * budget:
            warn(
                f"{out} ends with coagent {name!r} executing on {rate:.3g} of the steps, over its execution_budget of "
                f"{budget:g}. Train for longer, or raise the budget."
            )
