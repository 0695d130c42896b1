"""A comparison's figures, and its files: results.md, the pictures, raw.csv and evaluation.csv."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coagent_rllib.analysis.curves import Curve, draw_comparison, draw_decisions
from coagent_rllib.analysis.statistics import improvement_interval, interquartile_interval
from coagent_rllib.experiment import marks
from coagent_rllib.experiment.folders import write_whole
from coagent_rllib.experiment.progress_log import COLUMNS, to_csv
from coagent_rllib.experiment.stop import GOALS, merit

TABLE_FILE = "results.md"


class Run(NamedTuple):
    training: Curve
    evaluation: Curve | None  # None in a comparison that an earlier release began

    @property
    def judged(self) -> Curve:
        return self.evaluation or self.training


def scores(curve: Curve, budget: int) -> dict[str, float]:
    """Reads a curve at `budget` exactly, since arms overshoot it by different parts of a batch."""
    steps, grid = curve["env_steps"], np.linspace(0, budget, 201)

    def along(key: str) -> np.ndarray:
        return np.interp(grid, steps, curve[key]) if len(steps) else np.array([math.nan])

    found = {f"final_{key}": along(key)[-1] for key in GOALS} | {f"mean_{key}": along(key).mean() for key in GOALS}
    found |= {"final_decisions": along("decisions")[-1]} if "decisions" in curve else {}
    return {key: float(value) for key, value in (found | {"seconds": along("seconds")[-1]}).items()}


def write(
    runs: Mapping[str, Mapping[int, Run]],
    chosen: Mapping[str, Mapping[str, Any]],
    trials: Mapping[str, int],
    other_tasks: Mapping[str, str],
    budget: int,
    metric: str,
    out: Path,
) -> dict[str, Any]:
    """Writes the report of `runs`, which is by arm and seed. The first arm is held against each other one."""
    curves = {name: {seed: run.judged for seed, run in own.items()} for name, own in runs.items()}
    evaluated = all(run.evaluation for own in runs.values() for run in own.values())
    first, arms = next(iter(curves)), dict[str, dict[str, Any]]()
    for name, by_seed in curves.items():
        read = [scores(curve, budget) for curve in by_seed.values()]
        columns = {key: np.array([one[key] for one in read]) for key in read[0]}
        arms[name] = {key: interquartile_interval(column)._asdict() for key, column in columns.items()}
        arms[name] |= {f"{key}s": columns[f"final_{key}"].tolist() for key in GOALS}
        arms[name] |= {"trials": trials[name], "chosen": chosen[name], "other_task": other_tasks.get(name)}
        if name != first:
            ours, theirs = (merit(metric, np.array(arms[arm][f"{metric}s"])) for arm in (first, name))
            arms[name]["probability_of_improvement"] = improvement_interval(ours, theirs)._asdict()
    training = {name: {seed: run.training for seed, run in own.items()} for name, own in runs.items()}
    _write_rows(out / "raw.csv", training, COLUMNS)
    drawn = {name: list(by_seed.values()) for name, by_seed in curves.items()}
    draw_comparison(drawn, first, metric, evaluated, out / "curves.png")
    if evaluated:
        _write_rows(out / marks.EVALUATION_FILE, curves, marks.COLUMNS)
        draw_decisions(drawn, first, metric, out / "decisions.png")
    report = {"env_steps": budget, "seeds": list(curves[first]), "metric": metric, "arms": arms, "out": str(out)}
    report["judged_by"] = "evaluation" if evaluated else "training"
    write_whole(out / TABLE_FILE, _markdown(report))
    return report


def _write_rows(file: Path, curves: Mapping[str, Mapping[int, Curve]], columns: tuple[str, ...]) -> None:
    rows = (
        [name, seed, *(int(x) if x.is_integer() else x for x in row)]
        for name, by_seed in curves.items()
        for seed, curve in by_seed.items()
        for row in np.transpose([curve[key] for key in columns]).tolist()
    )
    write_whole(file, to_csv(["arm", "seed", *columns], rows))


def table(report: Mapping[str, Any]) -> list[list[str]]:
    """Returns the header, then a row for each arm."""
    metric = report["metric"]
    rows = [["arm", f"final {metric}", f"mean {metric}", "P(first arm is better)", "seconds", "tuning", "decisions"]]
    rows[0].append("lowest and highest seed")
    for name, arm in report["arms"].items():
        chosen = ", ".join(f"{key.removeprefix('config.')} {_short(value)}" for key, value in arm["chosen"].items())
        intervals = (arm.get(key) for key in (f"final_{metric}", f"mean_{metric}", "probability_of_improvement"))
        tuning = f"{chosen} (best of {arm['trials']})" if arm["trials"] else "none"
        decisions = _short(arm["final_decisions"]["estimate"]) if "final_decisions" in arm else ""
        label, seconds = f"{name} (another task)" if arm["other_task"] else name, f"{arm['seconds']['estimate']:.1f}"
        extremes = ", ".join(_short(float(pick(arm[f"{metric}s"]))) for pick in (np.min, np.max))
        rows.append([label, *map(_interval, intervals), seconds, tuning, decisions, extremes])
    return rows


def caveats(report: Mapping[str, Any]) -> list[str]:
    """Says why intervals are missing from the table, and which arms are on another task."""
    arms, shown = report["arms"].values(), (f"final_{report['metric']}", "probability_of_improvement")
    reasons = dict.fromkeys(arm[key]["withheld"] for arm in arms for key in shown if key in arm)
    withheld = [f"Where a figure has no interval: {'; '.join(filter(None, reasons))}."] if any(reasons) else []
    return withheld + [arm["other_task"] for arm in arms if arm["other_task"]]


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _interval(found: Mapping[str, float] | None) -> str:
    if found is None:
        return ""
    if math.isnan(found["estimate"]):
        return "no episode ended"
    estimate, low, high = (_short(found[key]) for key in ("estimate", "low", "high"))
    return estimate if math.isnan(found["low"]) else f"{estimate} ({low} to {high})"


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|])", r"\\\1", text)


def _markdown(report: Mapping[str, Any]) -> str:
    header, *rows = ([_escaped(cell) for cell in row] for row in table(report))
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    note = (
        f"Interquartile means over {len(report['seeds'])} seeds of {report['env_steps']:,} env steps each, "
        "with 95% intervals. The mean is taken over the whole curve. "
    )
    pictures = ["![Curves against env steps and against time](curves.png)", ""]
    if report["judged_by"] == "evaluation":
        note += "Figures are those of the frozen policy, and decisions are for an episode at the end."
        pictures += ["![The final policies against their decisions](decisions.png)", ""]
    return "\n".join([*lines, "", " ".join([note.strip(), *map(_escaped, caveats(report))]), "", *pictures])
