"""Learning curves, of one run or of a comparison."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from coagent_rllib.analysis.statistics import interquartile_mean
from coagent_rllib.own_files import replacing

Curve = Mapping[str, np.ndarray]  # columns of progress.csv
_POINTS = 200


def draw_run(curve: Curve, name: str, stop: Mapping[str, float], file: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, key in zip(figure.subplots(1, 2), ("return", "length"), strict=True):
        axes.plot(curve["env_steps"], curve[key], marker="." if len(curve[key]) < 10 else None)
        if key in stop:
            axes.axhline(stop[key], color="grey", linestyle="--", linewidth=1)
        _label(axes, "env_steps", key)
    _save(figure, name, file)


def draw_comparison(arms: Mapping[str, Sequence[Curve]], name: str, metric: str, evaluated: bool, file: Path) -> None:
    """Draws each arm's interquartile mean over seeds, within the band from its worst seed to its best."""
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, key in zip(panels, ("env_steps", "seconds"), strict=True):
        for index, (arm, curves) in enumerate(arms.items()):
            if not all(len(curve[key]) for curve in curves):
                continue
            if any(curve["seconds"].any() for curve in curves):
                # Time may be drawn on a logarithmic axis, which has no place for the mark before training.
                first = int(key == "seconds" and evaluated)
                span = max(curve[key][first] for curve in curves), min(curve[key][-1] for curve in curves)
                grid = (np.geomspace if key == "seconds" else np.linspace)(*span, _POINTS)
                values = np.array([np.interp(grid, curve[key], curve[metric]) for curve in curves])
                axes.plot(grid, interquartile_mean(values, axis=0), color=f"C{index}", label=arm)
                axes.fill_between(grid, values.min(axis=0), values.max(axis=0), color=f"C{index}", alpha=0.15, lw=0)
            else:  # it learns nothing, and so has one level
                levels = np.array([curve[metric][-1] for curve in curves])
                axes.axhline(float(interquartile_mean(levels)), color=f"C{index}", linestyle="--", label=arm)
                axes.axhspan(levels.min(), levels.max(), color=f"C{index}", alpha=0.15, lw=0)
        _label(axes, key, metric, evaluated)
    panels[1].set_ylabel("")
    _scale_time(panels[1])
    if panels[0].lines:
        figure.legend(handles=panels[0].lines, loc="outside right center", frameon=False)
    seeds = len(next(iter(arms.values())))
    note = f"Lines: the interquartile mean over {seeds} seed(s). Bands: from the lowest seed to the highest."
    figure.supxlabel(note, fontsize="small")
    _save(figure, name, file, file.with_suffix(".svg"))


def _scale_time(axes: Any) -> None:
    """Makes the axis logarithmic if it spans a power of ten. Over less, such an axis has labels that overlap."""
    low, high = axes.dataLim.intervalx
    if 0 < 10 * low <= high:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 1000 * low else (1,)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.locator_params(axis="x", nbins=6)
    axes.xaxis.set_major_formatter("{x:g}")


def draw_decisions(arms: Mapping[str, Sequence[Curve]], name: str, metric: str, file: Path) -> None:
    """Draws a point for each seed's last evaluation."""
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for arm, curves in arms.items():
        axes.scatter(*([curve[key][-1] for curve in curves] for key in ("decisions", metric)), alpha=0.7, label=arm)
    _label(axes, "decisions in an episode", metric, evaluated=True)
    axes.set_xlim(left=0)
    figure.legend(loc="outside right center", frameon=False)
    figure.supxlabel("A point for each seed, at the end of training.", fontsize="small")
    _save(figure, name, file, file.with_suffix(".svg"))


def _label(axes: Any, across: str, up: str, evaluated: bool = False) -> None:
    source = " of the frozen policy" if evaluated else ", mean of the last 100 episodes"
    axes.set(xlabel=across.replace("_", " "), ylabel=up + source)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(alpha=0.3)


def _save(figure: Figure, title: str, *files: Path) -> None:
    figure.suptitle(title, parse_math=False)
    for file in files:
        # A name's script may lack a font.
        with replacing(file) as partial, warnings.catch_warnings(action="ignore", category=UserWarning):
            figure.savefig(partial, dpi=100, format=file.suffix.lstrip("."))
