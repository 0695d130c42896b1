"""A comparison's figures, and its files: results.md, curves.png and raw.csv."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coagent_rllib.analysis.curves import Curve, draw_comparison
from coagent_rllib.analysis.statistics import bootstrapped, interquartile_mean, probability_of_improvement
from coagent_rllib.experiment.folders import write_whole
from coagent_rllib.experiment.progress_log import COLUMNS, to_csv
from coagent_rllib.experiment.stop import GOALS, merit

TABLE_FILE = "results.md"


def scores(curve: Curve, budget: int) -> dict[str, float]:
    """Read off at `budget` exactly, since arms overshoot it by different parts of a batch."""
    steps, grid = curve["env_steps"], np.linspace(0, budget, 201)

    def along(key: str) -> np.ndarray:
        return np.interp(grid, steps, curve[key]) if len(steps) else np.array([math.nan])

    found = {f"final_{key}": along(key)[-1] for key in GOALS} | {f"mean_{key}": along(key).mean() for key in GOALS}
    return {key: float(value) for key, value in (found | {"seconds": along("seconds")[-1]}).items()}


def write(
    curves: Mapping[str, Mapping[int, Curve]],
    chosen: Mapping[str, Mapping[str, Any]],
    trials: Mapping[str, int],
    budget: int,
    metric: str,
    out: Path,
) -> dict[str, Any]:
    """`curves` is by arm and seed. The first arm is held against each other one."""
    first, arms = next(iter(curves)), dict[str, dict[str, Any]]()
    for name, by_seed in curves.items():
        read = [scores(curve, budget) for curve in by_seed.values()]
        columns = {key: np.array([one[key] for one in read]) for key in read[0]}
        arms[name] = {key: bootstrapped(interquartile_mean, column)._asdict() for key, column in columns.items()}
        arms[name] |= {f"{key}s": columns[f"final_{key}"].tolist() for key in GOALS}
        arms[name] |= {"trials": trials[name], "chosen": chosen[name]}
        if name != first:
            ours, theirs = (merit(metric, np.array(arms[arm][f"{metric}s"])) for arm in (first, name))
            arms[name]["probability_of_improvement"] = bootstrapped(probability_of_improvement, ours, theirs)._asdict()
    rows = (
        [name, seed, *(int(x) if x.is_integer() else x for x in row)]
        for name, by_seed in curves.items()
        for seed, curve in by_seed.items()
        for row in np.transpose([curve[key] for key in COLUMNS]).tolist()
    )
    write_whole(out / "raw.csv", to_csv(["arm", "seed", *COLUMNS], rows))
    drawn = {name: list(by_seed.values()) for name, by_seed in curves.items()}
    draw_comparison(drawn, first, metric, out / "curves.png")
    report = {"env_steps": budget, "seeds": list(curves[first]), "metric": metric, "arms": arms, "out": str(out)}
    write_whole(out / TABLE_FILE, _markdown(report))
    return report


def table(report: Mapping[str, Any]) -> list[list[str]]:
    """The header, then a row for each arm."""
    metric = report["metric"]
    rows = [["arm", f"final {metric}", f"mean {metric}", "P(first arm is better)", "seconds", "tuning"]]
    for name, arm in report["arms"].items():
        chosen = ", ".join(f"{key.removeprefix('config.')} {_short(value)}" for key, value in arm["chosen"].items())
        intervals = (arm.get(key) for key in (f"final_{metric}", f"mean_{metric}", "probability_of_improvement"))
        tuning = f"{chosen} (best of {arm['trials']})" if arm["trials"] else "none"
        rows.append([name, *map(_interval, intervals), f"{arm['seconds']['estimate']:.1f}", tuning])
    return rows


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _interval(found: Mapping[str, float] | None) -> str:
    if found is None:
        return ""
    if math.isnan(found["estimate"]):
        return "no episode ended"
    estimate, low, high = (_short(found[key]) for key in ("estimate", "low", "high"))
    return estimate if math.isnan(found["low"]) else f"{estimate} ({low} to {high})"


def _markdown(report: Mapping[str, Any]) -> str:
    header, *rows = ([re.sub(r"([\\`*_\[\]<>|])", r"\\\1", cell) for cell in row] for row in table(report))
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    note = (
        f"Interquartile means over {len(report['seeds'])} seeds of {report['env_steps']:,} env steps each, "
        "with 95% bootstrap intervals. The mean is taken over the whole curve."
    )
    return "\n".join([*lines, "", note, "", "![Curves against env steps and against time](curves.png)", ""])
