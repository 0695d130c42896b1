"""Evaluates a run's frozen policy at even intervals of its budget, into evaluation.csv."""

import csv
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coagent_rllib.engine.agent_returns import AGENT_RETURN
from coagent_rllib.engine.evaluation import ENDLESS
from coagent_rllib.engine.stepper import Chooser
from coagent_rllib.errors import CoagentError, warn
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.stop import Progress
from coagent_rllib.experiment.runs.evaluation import decisions, play
from coagent_rllib.experiment.runs.folders import write_whole
from coagent_rllib.experiment.runs.progress_log import to_csv
from coagent_rllib.experiment.runs.trainers import Trainer
from coagent_rllib.simulators.registry import maker
from coagent_rllib.simulators.vector_envs import Maker, name_of

EVALUATION_FILE, FORMAT_VERSION = "evaluation.csv", 1
COLUMNS = ("env_steps", "seconds", "return", "length", "decisions")
EVALUATIONS = 10
Row = dict[str, float]


class PeriodicEvaluation:
    """Evaluates a run at even intervals of its budget, always on the starts that `seed` chooses."""

    def __init__(self, experiment: Experiment, folder: Path, budget: int, episodes: int, seed: int) -> None:
        self._experiment = experiment
        self._folder, self._budget, self._episodes, self._seed = folder, budget, episodes, seed
        self._rows: list[Row] | None = None

    def __call__(self, trainer: Trainer, progress: Progress) -> None:
        if self._rows is None:  # a resumed run does again what came after its checkpoint
            self._rows = [row for row in _rows(self._folder) if row["env_steps"] <= progress.env_steps]
        if self._rows and self._period(progress.env_steps) == self._period(self._rows[-1]["env_steps"]):
            return
        experiment = self._experiment
        make = maker(experiment.env, experiment.env_config)
        figures = evaluation_row(experiment, make, trainer.chooser, self._episodes, self._seed)
        self._rows.append({"env_steps": progress.env_steps, "seconds": progress.seconds, **figures})
        columns = list(self._rows[-1])[1:]
        rows = ([FORMAT_VERSION, int(row["env_steps"]), *map(row.get, columns)] for row in self._rows)
        write_whole(self._folder / EVALUATION_FILE, to_csv(["format_version", "env_steps", *columns], rows))

    def _period(self, env_steps: float) -> int:
        return int(env_steps * EVALUATIONS // self._budget)


def evaluation_row(
    experiment: Experiment, make: Maker, make_chooser: Callable[[Any], Chooser], episodes: int, seed: int
) -> Row:
    """Plays episodes, and returns their means: the columns after `seconds`, and then each agent's return."""
    name = name_of(experiment.env)
    wiring = experiment.wiring
    totals = play(make, wiring, make_chooser, episodes, seed, experiment.copies, name)
    if totals.cut:
        warn(
            f"evaluation episodes of {name} are cut after {ENDLESS:,} env steps, since it shows no time limit. "
            "Give it one with the wrapper TimeLimit."
        )
    means = float(totals.returns.mean()), float(totals.lengths.mean()), decisions(totals, wiring)
    by_agent = {f"{AGENT_RETURN}{agent}": earned / episodes for agent, earned in totals.agent_returns.items()}
    return dict(zip(COLUMNS[2:], means, strict=True)) | by_agent


def read_evaluations(folder: Path) -> dict[str, np.ndarray] | None:
    """Reads the evaluations, or gives None for a run that was not evaluated from its start."""
    rows = _rows(folder)
    if not rows or rows[0]["env_steps"] != 0:
        return None
    return {key: np.array([row.get(key, np.nan) for row in rows]) for key in rows[-1]}


def _rows(folder: Path) -> list[Row]:
    if not (file := folder / EVALUATION_FILE).exists():
        return []
    try:
        rows = list(csv.DictReader(file.read_text(encoding="utf-8-sig").splitlines()))
        if all(int(row["format_version"]) <= FORMAT_VERSION for row in rows):
            return [_numbers(row) for row in rows]
    except (KeyError, TypeError, ValueError):
        raise CoagentError(f"{file} has been changed. Restore it, or remove the run's folder.") from None
    raise CoagentError(f"{file} is from a newer release. Upgrade coagent-rllib.")


def _numbers(row: Mapping[str, str]) -> Row:
    """Reads a row. One that an earlier release wrote has no returns by agent."""
    by_agent = [key for key, text in row.items() if str(key).startswith(AGENT_RETURN) and text]
    return {key: float(row[key]) for key in (*COLUMNS, *by_agent)}
