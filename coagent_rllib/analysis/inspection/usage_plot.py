"""Draws outputs.png: for each coagent, how long its outputs last and how often each is used."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from coagent_rllib.analysis.inspection.canvas import GREY, INK, colour, ends, label, picture
from coagent_rllib.analysis.inspection.usage import Usage

_MOST_COAGENTS, _MOST_BINS, _MOST_BARS = 10, 30, 12


def draw_usage(usage: Mapping[str, Usage], path: Path) -> str:
    names = ends(list(usage), _MOST_COAGENTS)
    with picture(path, 8.5, 0.5 + 1.45 * len(names), names) as figure:
        rows = figure.subplots(len(names), 2, squeeze=False, width_ratios=(3, 2))
        for name, (left, right) in zip(names, rows, strict=True):
            summary = usage[name].summary()
            left.set_title(label(name), loc="left", weight="bold")
            _durations(left, usage[name], summary)
            (_shares if "usage" in summary else _spread)(right, usage[name], summary)
        rows[-1, 0].set_xlabel("env steps")
        if len(names) < len(usage):
            figure.suptitle(f"The first and last {len(names) // 2} of {len(usage):,} coagents")
    return str(path)


def _durations(axes: Axes, usage: Usage, summary: Mapping[str, Any]) -> None:
    longest = max(*usage.unchanged, *usage.between, 5)
    width = -(-longest // _MOST_BINS)
    edges = (0.5 + np.arange(0, longest + width, width)) / usage.substeps
    series: list[tuple[Any, str, dict[str, Any]]] = [
        (usage.between, "between executions: mean {steps_between_executions:,.2f}", {"fill": True, "color": "#b9cdea"}),
        (usage.unchanged, "until the output changes: mean {steps_until_change:,.2f}", {"color": INK, "linewidth": 1.2}),
    ]
    for counts, text, look in series:
        heights = np.histogram(np.array(list(counts)) / usage.substeps, edges, weights=list(counts.values()))[0]
        axes.stairs(heights / counts.total(), edges, label=text.format(**summary), **look)
    axes.set(ylabel="stretches", ylim=(0, 1.6 * axes.dataLim.y1))  # room for the legend
    axes.set_yticks([tick for tick in MaxNLocator(3).tick_values(0, axes.dataLim.y1) if tick <= 1])
    axes.legend(loc="upper right", fontsize=8, borderaxespad=0, borderpad=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=usage.substeps == 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _shares(axes: Axes, usage: Usage, summary: Mapping[str, Any]) -> None:
    shares = summary["usage"]
    output = usage.node.shown
    most = set(sorted(shares, key=shares.get, reverse=True)[:_MOST_BARS])
    keys = [key for key in shares if key in most]
    # A value has the colour that it has in the timeline.
    colours = [colour(int(key) - int(output.low[0])) for key in keys] if output.width == 1 else GREY
    axes.bar(range(len(keys)), [shares[key] for key in keys], color=colours)
    axes.set_xticks(range(len(keys)), keys, rotation=90 if len("".join(keys)) > 24 else 0)
    axes.set_title("steps on which each output is held" + (f" (top {len(keys)})" if len(keys) < len(shares) else ""))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _spread(axes: Axes, usage: Usage, summary: Mapping[str, Any]) -> None:
    mean, std = summary["mean"][:_MOST_BARS], summary["std"][:_MOST_BARS]
    axes.errorbar(range(len(mean)), mean, std, fmt="o", color=colour(0), capsize=3)
    axes.set_xticks(range(len(mean)), [f"[{index}]" for index in range(len(mean))])
    axes.set_xlim(-0.6, len(mean) - 0.4)
    axes.set_title(
        "mean ± standard deviation" + (f" (first {len(mean)})" if len(mean) < usage.node.shown.width else "")
    )
