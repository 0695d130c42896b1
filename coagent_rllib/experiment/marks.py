"""Evaluates a run's frozen policy at even marks of its budget, into evaluation.csv."""

import csv
from pathlib import Path

import numpy as np

from coagent_rllib.engine.evaluation import ENDLESS
from coagent_rllib.engine.vector_envs import name_of
from coagent_rllib.errors import CoagentError, warn
from coagent_rllib.experiment.evaluation import decisions, play
from coagent_rllib.experiment.experiment import Experiment
from coagent_rllib.experiment.folders import write_whole
from coagent_rllib.experiment.progress_log import to_csv
from coagent_rllib.experiment.stop import Progress
from coagent_rllib.experiment.trainers import Trainer
from coagent_rllib.multiagent.registry import maker

EVALUATION_FILE, FORMAT_VERSION = "evaluation.csv", 1
COLUMNS = ("env_steps", "seconds", "return", "length", "decisions")
MARKS = 10


class Marks:
    """Evaluates a run whenever it has passed a mark. Every mark meets the same starts, which `seed` chooses."""

    def __init__(self, experiment: Experiment, folder: Path, budget: int, episodes: int, seed: int) -> None:
        self._experiment = experiment
        self._folder, self._budget, self._episodes, self._seed = folder, budget, episodes, seed
        self._rows: list[list[float]] | None = None

    def __call__(self, trainer: Trainer, progress: Progress) -> None:
        if self._rows is None:  # a resumed run does again what came after its checkpoint
            self._rows = [row for row in _rows(self._folder) if row[0] <= progress.env_steps]
        if self._rows and self._mark(progress.env_steps) == self._mark(self._rows[-1][0]):
            return
        experiment = self._experiment
        make, name, wiring = maker(experiment.env, experiment.env_config), name_of(experiment.env), experiment.wiring
        totals = play(make, wiring, trainer.chooser, self._episodes, self._seed, experiment.copies, name)
        if totals.cut:
            warn(
                f"evaluation episodes of {name} are cut after {ENDLESS:,} env steps, since it shows no time limit. "
                "Give it one with the wrapper TimeLimit."
            )
        means = float(totals.returns.mean()), float(totals.lengths.mean()), decisions(totals, wiring)
        self._rows.append([progress.env_steps, progress.seconds, *means])
        rows = ([FORMAT_VERSION, int(row[0]), *row[1:]] for row in self._rows)
        write_whole(self._folder / EVALUATION_FILE, to_csv(["format_version", *COLUMNS], rows))

    def _mark(self, env_steps: float) -> int:
        return int(env_steps * MARKS // self._budget)


def read_marks(folder: Path) -> dict[str, np.ndarray] | None:
    """Reads the evaluations, or gives None for a run that was not evaluated from its start."""
    rows = _rows(folder)
    return dict(zip(COLUMNS, np.array(rows).T, strict=True)) if rows and rows[0][0] == 0 else None


def _rows(folder: Path) -> list[list[float]]:
    if not (file := folder / EVALUATION_FILE).exists():
        return []
    try:
        rows = list(csv.DictReader(file.read_text(encoding="utf-8-sig").splitlines()))
        if all(int(row["format_version"]) <= FORMAT_VERSION for row in rows):
            return [[float(row[key]) for key in COLUMNS] for row in rows]
    except (KeyError, TypeError, ValueError):
        raise CoagentError(f"{file} has been changed. Restore it, or remove the run's folder.") from None
    raise CoagentError(f"{file} is from a newer release. Upgrade coagent-rllib.")
