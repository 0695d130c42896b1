"""A comparison's figures, and its files: results.md, the pictures, raw.csv and evaluation.csv."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coagent_rllib.analysis.curves import Curve, draw_comparison, draw_decisions
from coagent_rllib.analysis.statistics import improvement_interval, interquartile_interval, interquartile_mean
from coagent_rllib.engine.agent_returns import AGENT_RETURN
from coagent_rllib.experiment.files.stop import GOALS, merit
from coagent_rllib.experiment.runs import periodic_evaluation
from coagent_rllib.experiment.runs.folders import write_whole
from coagent_rllib.experiment.runs.progress_log import COLUMNS, to_csv
from coagent_rllib.experiment.studies.arm_search import Tuned

TABLE_FILE = "results.md"
_MOST_AGENTS = 32  # in a table


class Run(NamedTuple):
    training: Curve | None  # None for a baseline that learns nothing
    evaluation: Curve | None  # None in a comparison that an earlier release began

    @property
    def judged(self) -> Curve:
        return self.evaluation or self.training or {}


def scores(curve: Curve, budget: int) -> dict[str, float]:
    """Reads a curve at `budget` exactly, since arms overshoot it by different parts of a batch."""
    steps = curve["env_steps"]
    grid = np.linspace(0, budget, 201)

    def along(key: str) -> np.ndarray:
        return np.interp(grid, steps, curve[key]) if len(steps) else np.array([math.nan])

    found = {f"final_{key}": along(key)[-1] for key in GOALS} | {f"mean_{key}": along(key).mean() for key in GOALS}
    found |= {"final_decisions": along("decisions")[-1]} if "decisions" in curve else {}
    return {key: float(value) for key, value in (found | {"seconds": along("seconds")[-1]}).items()}


def write(
    runs: Mapping[str, Mapping[int, Run]],
    tuned: Mapping[str, Tuned],
    other_tasks: Mapping[str, str],
    warnings: list[str],
    budget: int,
    metric: str,
    out: Path,
) -> dict[str, Any]:
    """Writes the report of `runs`, which is by arm and seed. The first arm is held against each other one."""
    curves = {name: {seed: run.judged for seed, run in own.items()} for name, own in runs.items()}
    evaluated = all(run.evaluation for own in runs.values() for run in own.values())
    first = next(iter(curves))
    arms = dict[str, dict[str, Any]]()
    for name, by_seed in curves.items():
        read = [scores(curve, budget) for curve in by_seed.values()]
        columns = {key: np.array([one[key] for one in read]) for key in read[0]}
        arms[name] = {key: interquartile_interval(column)._asdict() for key, column in columns.items()}
        arms[name] |= {f"{key}s": columns[f"final_{key}"].tolist() for key in GOALS}
        arms[name] |= {"trials": tuned[name].trials, "chosen": tuned[name].chosen, "other_task": other_tasks.get(name)}
        arms[name]["agent_returns"] = _agent_returns(list(by_seed.values()), budget)
        if name != first:
            ours, theirs = (merit(metric, np.array(arms[arm][f"{metric}s"])) for arm in (first, name))
            arms[name]["probability_of_improvement"] = improvement_interval(ours, theirs)._asdict()
    training = {name: {seed: run.training for seed, run in own.items() if run.training} for name, own in runs.items()}
    _write_rows(out / "raw.csv", training, COLUMNS)
    drawn = {name: list(by_seed.values()) for name, by_seed in curves.items()}
    draw_comparison(drawn, first, metric, evaluated, out / "curves.png")
    if evaluated:
        everything = [curve for own in drawn.values() for curve in own]
        _write_rows(
            out / periodic_evaluation.EVALUATION_FILE,
            curves,
            (*periodic_evaluation.COLUMNS, *_agent_columns(everything)),
        )
        draw_decisions(drawn, first, metric, out / "decisions.png")
    report = {"env_steps": budget, "seeds": list(curves[first]), "metric": metric, "arms": arms, "out": str(out)}
    report["judged_by"] = "evaluation" if evaluated else "training"
    report["warnings"] = warnings
    write_whole(out / TABLE_FILE, _markdown(report))
    return report


def _agent_columns(curves: Iterable[Curve]) -> list[str]:
    return list(dict.fromkeys(key for curve in curves for key in curve if key.startswith(AGENT_RETURN)))


def _agent_returns(curves: list[Curve], budget: int) -> dict[str, float]:
    """Returns each agent's final return, as the interquartile mean over seeds, where every seed has one."""
    found = {}
    for key in _agent_columns(curves):
        if all(key in curve for curve in curves):
            finals = np.array([np.interp(budget, curve["env_steps"], curve[key]) for curve in curves])
            found[key.removeprefix(AGENT_RETURN)] = float(interquartile_mean(finals))
    return found


def _write_rows(file: Path, curves: Mapping[str, Mapping[int, Curve]], columns: tuple[str, ...]) -> None:
    def cell(number: float) -> Any:
        return None if math.isnan(number) else int(number) if number.is_integer() else number

    rows = (
        [name, seed, *map(cell, row)]
        for name, by_seed in curves.items()
        for seed, curve in by_seed.items()
        for row in np.transpose([curve.get(key, curve["env_steps"] * math.nan) for key in columns]).tolist()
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
        label = f"{name} (another task)" if arm["other_task"] else name
        seconds = f"{arm['seconds']['estimate']:.1f}"
        extremes = ", ".join(_short(float(pick(arm[f"{metric}s"]))) for pick in (np.min, np.max))
        rows.append([label, *map(_interval, intervals), seconds, tuning, decisions, extremes])
    return rows


def agent_table(report: Mapping[str, Any]) -> list[list[str]]:
    """Returns the header, then a row for each of the first agents. It is empty if the env has no agents."""
    arms = {name: arm["agent_returns"] for name, arm in report["arms"].items()}
    agents = list(dict.fromkeys(agent for own in arms.values() for agent in own))
    rows = [[agent, *(_short(own.get(agent, "")) for own in arms.values())] for agent in agents[:_MOST_AGENTS]]
    if len(agents) > _MOST_AGENTS:
        rows.append(
            [f"{len(agents) - _MOST_AGENTS:,} more in {periodic_evaluation.EVALUATION_FILE}", *[""] * len(arms)]
        )
    return [["final return of", *arms], *rows] if rows else []


def caveats(report: Mapping[str, Any]) -> list[str]:
    """Says why intervals are missing from the table, and which arms are on another task."""
    arms = report["arms"].values()
    shown = (f"final_{report['metric']}", "probability_of_improvement")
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


def _markdown_table(cells: list[list[str]]) -> str:
    header, *rows = ([_escaped(cell) for cell in row] for row in cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _markdown(report: Mapping[str, Any]) -> str:
    note = (
        f"Interquartile means over {len(report['seeds'])} seeds of {report['env_steps']:,} env steps each, "
        "with 95% intervals. The mean is taken over the whole curve. "
    )
    pictures = ["![Curves against env steps and against time](curves.png)"]
    if report["judged_by"] == "evaluation":
        note += "Figures are those of the frozen policy, and decisions are for an episode at the end."
        pictures += ["![The final policies against their decisions](decisions.png)"]
    parts = [_markdown_table(table(report)), " ".join([note.strip(), *map(_escaped, caveats(report))])]
    if report["warnings"]:
        parts += ["Warnings:", "\n".join(f"- {_escaped(' '.join(one.split()))}" for one in report["warnings"])]
    if by_agent := agent_table(report):
        parts.append(_markdown_table(by_agent))
    return "\n\n".join([*parts, *pictures]) + "\n"
