"""Runs an experiment's search under Ray Tune, and ranks the trials."""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.reader import read_document, to_yaml
from coagent_rllib.experiment.files.stop import GOALS, Progress, merit
from coagent_rllib.experiment.runs.folders import claimed, is_used, new_folder, newest_folder, write_whole, writing
from coagent_rllib.experiment.runs.progress_log import to_csv
from coagent_rllib.experiment.runs.session import iterate
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.learning.preset.keys import CLASSIC

WINNER_FILE = "best.yaml"
_SEARCH_FILE, _RANKING_FILE = "search.yaml", "ranking.csv"
_FIGURES = ("return", "length", "env_steps", "seconds", "stopped_by")


class Trial:
    """One trial of the search, inside its Tune actor."""

    def __init__(self, experiment: Experiment, changes: Mapping[str, Any]) -> None:
        self._metric = experiment.metric
        self._experiment = experiment.with_values(changes)
        self._trainer = plan(self._experiment).start(None)
        self._progress = Progress(self._trainer.trials)

    def step(self) -> dict[str, Any]:
        row = iterate(self._trainer, self._progress)
        stopped_by = self._progress.met(self._experiment.stop)
        return {**row, "score": _score(self._metric, row), "stopped_by": stopped_by, "done": stopped_by is not None}

    def save(self, folder: Path) -> None:
        self._trainer.save(folder)
        (folder / "progress.json").write_text(json.dumps(dataclasses.asdict(self._progress)))

    def restore(self, folder: Path) -> None:
        self._trainer.restore(folder)
        self._progress = Progress(**json.loads((folder / "progress.json").read_text()))

    def close(self) -> None:
        self._trainer.close()


def tune(
    experiment: Experiment,
    out: Path | None,
    resume: bool = False,
    address: str | None = None,
    watch: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Runs the search in `out`, or under runs/. `watch` is told how many trials have ended, and how many there are."""
    from coagent_rllib.rllib.drivers import tuning

    experiment.require_simulator("tune")
    with experiment.document.blamed():
        if (search := experiment.search) is None:
            raise CoagentError("tune needs a section such as 'search: {space: {config.lr: [1e-3, 3e-3]}}'.")
        if search.scheduler != "none" and "env_steps" not in experiment.stop:
            raise CoagentError(f"{search.scheduler} plans by env steps. Set stop.env_steps.", ("stop",))
    name = f"{experiment.name}-tune"
    if resume:
        out = out or newest_folder(name, _SEARCH_FILE, experiment.seed)
        experiment = experiment.as_begun(out / _SEARCH_FILE)
    candidates = search.candidates(experiment.seed)
    configs = [plan(_varied(experiment, candidate)).rllib for candidate in candidates]
    rng = np.random.default_rng(experiment.seed + 1)
    out = out or new_folder(name)
    with claimed(out), writing(out):
        resuming = _open(out, experiment, resume)
        trials = tuning.run(
            tuning.Study(
                make=lambda changes: Trial(experiment, changes),
                candidates=candidates,
                configs=configs,
                scheduler=search.scheduler,
                env_steps=int(experiment.stop.get("env_steps", 0)),
                mutate=lambda changes: {key: search.space[key].nudge(changes[key], rng) for key in changes},
            ),
            out,
            resuming,
            address,
            watch,
        )
        ranking = sorted(trials, key=lambda trial: _rank(experiment.metric, trial.last, trial.error))
        rows: list[dict[str, Any]] = [
            {"values": t.values, **{key: t.last.get(key) for key in _FIGURES}, "error": t.error, "checkpoint": t.saved}
            for t in ranking
        ]
        if ranking[0].error:
            raise CoagentError(f"every trial failed. The first said: {ranking[0].error}")
        cells = ([*map(json.dumps, row["values"].values()), *_figures(row)] for row in rows)
        write_whole(out / _RANKING_FILE, to_csv([*ranking[0].values, *_FIGURES], cells))
        write_whole(out / WINNER_FILE, to_yaml(experiment.with_values(ranking[0].values).to_data()))
    return {"ranking": rows, "best": str(out / WINNER_FILE), "out": str(out)}


def _figures(row: Mapping[str, Any]) -> list[Any]:
    """Returns a trial's cells of the ranking. One that met no stop rule has failed, or the scheduler ended it."""
    stopped_by = "error" if row["error"] else row["stopped_by"] or "scheduler"
    return [stopped_by if key == "stopped_by" else row[key] for key in _FIGURES]


def _varied(experiment: Experiment, changes: Mapping[str, Any]) -> Experiment:
    """Applies a trial's values, so that a wrong one is reported at its line under `search`."""
    document = experiment.document
    places = {tuple(key.split(".")): document.places.get(("search", "space", key), document.source) for key in changes}
    document = dataclasses.replace(document, places={**document.places, **places})
    return dataclasses.replace(experiment, document=document).with_values(changes)


def _open(out: Path, experiment: Experiment, resume: bool) -> bool:
    """Claims the folder, and says whether there is a search to go on with."""
    data = {**experiment.to_data(), "search": experiment.document.data["search"]}
    if not is_used(out):
        write_whole(out / _SEARCH_FILE, to_yaml(data))
        return False
    # A copy of search.yaml makes no search, if results of the user's lie beside it.
    ours = (out / "trials").is_dir() or not any((out / name).exists() for name in (_RANKING_FILE, WINNER_FILE))
    if not (resume and ours and (out / _SEARCH_FILE).is_file()):
        raise CoagentError(f"{out} is in use. Pass --resume if it holds this search, or change --out.")
    stored = read_document(out / _SEARCH_FILE).data
    if data["config"].get("preset") == CLASSIC:  # which a search that names no preset has too
        stored["config"] = {"preset": CLASSIC, **(stored.get("config") or {})}
    keys = [key for key in data | stored if key not in ("format_version", "env_folder")]
    if changed := [key for key in keys if data.get(key) != stored.get(key)]:
        raise CoagentError(f"{out} holds a search with another {changed[0]}. Resume with {out / _SEARCH_FILE}.")
    return True


def _score(metric: str, row: Mapping[str, Any]) -> float:
    """Scores a trial, higher for better. It is finite, since Tune's schedulers take percentiles of it."""
    return -1e30 if row.get(metric) is None else merit(metric, row[metric])


def _rank(metric: str, last: Mapping[str, Any], error: str | None) -> tuple[Any, ...]:
    """Trials that met their goal come first, the earliest on top. Those that the scheduler ended come last."""
    steps = last["env_steps"] if last.get("stopped_by") in GOALS else math.inf
    return error is not None, steps, last.get("stopped_by") is None, -_score(metric, last)
