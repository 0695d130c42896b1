"""How each command's result is shown to a person."""

import json
import math
import shlex
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from rich.console import Console

from coagent_rllib.cli.console import figure, table

Result = Mapping[str, Any]


def catalogue(result: Result, console: Console) -> None:
    console.print(table(["tuned config", "what it is"], result["tuned_configs"].items()))


def run(result: Result, console: Console) -> None:
    stopped_by = result["stopped_by"]
    console.print(
        f"Stopped by {stopped_by} after {result['env_steps']:,} env steps, {result['episodes']:,} episodes and "
        f"{result['seconds']:.1f} s: return {figure(result['return'])}, length {figure(result['length'])}. "
        f"Final return {figure(result['final_return'])}."
    )
    if "missed_ticks" in result:
        late = "".join(f", {share:.2%} of {name}'s outputs were late" for name, share in result["late"].items())
        console.print(f"On the clock, {result['missed_ticks']:.2%} of the ticks were missed{late}.")
    for sentence in result["diagnosis"]:
        console.print(f"Diagnosis: {sentence}")
    if stopped_by.startswith("SIG"):
        console.print(f"It is saved. Go on with: coagent train {shlex.quote(result['out'])} --resume")
    else:
        console.print(f"The run is in {result['out']}")


def gradient(result: Result, console: Console) -> None:
    _gradient_check("At the tables asked for", result, console)
    if second := result["second_check"]:
        _gradient_check(f"At tables with steep gradients, and gamma {second['gamma']:g}", second, console)
    word = {"passed": "Passed", "failed": "FAILED", "inconclusive": "Inconclusive"}[result["verdict"]]
    console.print(f"{word}: {result['reason']}")


def _gradient_check(where: str, check: Result, console: Console) -> None:
    import numpy as np

    rows = []
    for name, scale in check["scale"].items():
        norms = (float(np.linalg.norm(check[key][name])) for key in ("exact", "estimate", "stderr"))
        along = ["-"] * 3 if scale is None else [check["cosine_distance"][name], scale, check["resolution"][name]]
        cells = [*norms, *along, check["worst_miss"][name]]
        rows.append([name, *(cell if isinstance(cell, str) else f"{cell:.3g}" for cell in cells)])
    console.print(f"{where}: exact return {check['return']:.8g}, estimate from {check['episodes']:,} episodes.")
    console.print(
        table(["policy", "|exact|", "|estimate|", "|stderr|", "1 - cos", "scale", "resolution", "miss"], rows)
    )


def evaluation(result: Result, console: Console) -> None:
    returns = result["returns"]
    error = f" ± {_error_of_mean(returns)}" if len(returns) > 1 else ""
    length = figure(statistics.fmean(result["lengths"]))
    console.print(f"Return {figure(result['return'])}{error} and length {length}, over {len(returns):,} episodes.")
    console.print(
        f"In an episode: {figure(result['decisions'])} decisions, {figure(result['multiply_adds'])} multiply-adds."
    )
    console.print(table(["coagent", "execution rate"], result["execution_rate"].items()))
    if "ticks" in result:
        console.print(f"On the clock, {result['missed_ticks']:.2%} of {result['ticks']:,} ticks were missed.")
        for name, late in result["late"].items():
            console.print(f"{name}: {late:.2%} late, {result['failures'][name]:,} failures. As measured:")
            console.print(f"  latency: {json.dumps(result['latency'][name])}", soft_wrap=True)
    if "recording" in result:
        console.print(f"Draw the recording with: coagent inspect {shlex.quote(result['recording'])}")
    if "video" in result:
        console.print(f"The video is {result['video']}")


def recording(result: Result, console: Console) -> None:
    console.print(
        f"{result['ticks']:,} ticks at {result['hz']:g} Hz in {result['episodes']:,} episodes, of which "
        f"{result['missed_ticks']:.2%} were missed."
    )
    rows = [[name, *own.values()] for name, own in result["coagents"].items()]
    console.print(table(["coagent", "starts", "deliveries", "mean age at delivery", "failures"], rows))
    console.print(f"Wrote {result['files'][0]}", soft_wrap=True)


def ranking(result: Result, console: Console) -> None:
    trials = result["ranking"]
    keys = ("return", "length", "env_steps")
    rows = [
        [place, *trial["values"].values(), *map(trial.get, keys), trial["error"] or trial["stopped_by"] or "scheduler"]
        for place, trial in enumerate(trials, 1)
    ]
    console.print(table(["rank", *trials[0]["values"], *keys, "stopped by"], rows))
    console.print(f"Train the winner with: coagent train {shlex.quote(result['best'])}")


def comparison(result: Result, console: Console) -> None:
    from coagent_rllib.experiment.studies import comparison_report

    header, *rows = comparison_report.table(result)
    console.print(table(header, rows))
    if by_agent := comparison_report.agent_table(result):
        console.print(table(by_agent[0], by_agent[1:]))
    for caveat in comparison_report.caveats(result):
        console.print(caveat)
    console.print(f"The table, the curves and the raw figures are in {result['out']}")


def pairs(result: Result, console: Console) -> None:
    shown = ((key, ", ".join(map(figure, v)) if isinstance(v, list) else v) for key, v in result.items())
    console.print(table(["", ""], shown))


def _error_of_mean(values: Sequence[float]) -> str:
    error = statistics.stdev(values) / math.sqrt(len(values))
    return f"{error:,.0f}" if error >= 10 else f"{error:.2g}"
