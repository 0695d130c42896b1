"""Draws timeline.png: who executed when in one episode, and what each held."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from coagent_rllib.analysis.inspection.canvas import GREY, INK, colour, ends, label, pale, picture
from coagent_rllib.analysis.inspection.episodes import Episode
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring

_MOST_COAGENTS, _MOST_STEPS, _MOST_ROWS, _MOST_LINES, _MOST_KEYS = 12, 120, 32, 4, 6
_DIGITS_ACROSS = 85  # that fit side by side in a strip


def draw_timeline(wiring: Wiring, episode: Episode, path: Path) -> str:
    substeps = wiring.network.substeps
    length = len(episode.rewards)
    nodes = [wiring.nodes[name] for name in ends(list(wiring.nodes), _MOST_COAGENTS)]
    steps = min(length * substeps, _MOST_STEPS)
    edges = np.arange(steps + 1) / substeps
    heights = [1.3 if _is_raster(node) else 0.45 if node.shown.sizes else 0.9 for node in nodes]
    of_env = {"reward": episode.rewards} | ({"duration": episode.durations} if wiring.network.duration else {})
    heights += [0.6] * len(of_env)
    with picture(path, 9, sum(heights) + 0.08 * len(heights) + 1, [node.name for node in nodes]) as figure:
        rows = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        for axes, node in zip(rows, nodes, strict=False):
            draw = _raster if _is_raster(node) else _strip if node.shown.sizes else _lines
            draw(axes, node, episode.held[node.name][:steps], episode.executed[node.name][:steps], edges)
            if node.name in episode.latency and not _is_raster(node):
                _spans(axes, episode.executed[node.name][:steps, 0], episode.latency[node.name][:steps, 0], substeps)
            elif node.name in episode.latency:
                _raster_spans(
                    axes, node, episode.executed[node.name][:steps], episode.latency[node.name][:steps], substeps
                )
            axes.set_ylabel(label(node.name, 24), rotation=0, ha="right", va="center", weight="bold")
            axes.tick_params(axis="x", length=0)
            axes.spines["bottom"].set_visible(False)
        for last, (name, values) in zip(rows[len(nodes) :], of_env.items(), strict=True):
            shown = values[: -(-steps // substeps)]
            last.stairs(shown, np.arange(len(shown) + 1), fill=True, facecolor="#d5d9e0", edgecolor=GREY, linewidth=1)
            last.set_ylabel(name, rotation=0, ha="right", va="center")
        figure.align_ylabels()
        last.set(xlim=(0, edges[-1]), xlabel="env step")
        last.xaxis.set_major_locator(MaxNLocator(integer=True))
        title = f"The longest episode: {length:,} env steps{'' if episode.finished else ' (cut)'}"
        title += f", return {episode.rewards.sum():,.5g}" + (
            f"; first {edges[-1]:g} shown" if edges[-1] < length else ""
        )
        title += f"; {len(nodes)} of {len(wiring.nodes):,} coagents" if len(nodes) < len(wiring.nodes) else ""
        key = "A black mark is an execution" + (", and its line ends at the delivery" if episode.latency else "") + "."
        key += " In a grid, a pale cell is held." if any(map(_is_raster, nodes)) else ""
        figure.suptitle(f"{title}\n{key}", size=9.5)
    return str(path)


def _is_raster(node: Node) -> bool:
    return node.units > 1 or node.shown.width > (1 if node.shown.sizes else _MOST_LINES)


def _mark(axes: Axes, executed: np.ndarray, edges: np.ndarray) -> None:
    middles = (edges[:-1] + edges[1:])[executed[:, 0]] / 2
    axes.vlines(middles, 0.82, 0.98, color=INK, linewidth=1.2, transform=axes.get_xaxis_transform())


def _spans(axes: Axes, executed: np.ndarray, latency: np.ndarray, substeps: int) -> None:
    """Draws a line from each start's mark down to its delivery. Being sloped, those that overlap stay apart."""
    for start in np.flatnonzero(executed & (latency > 0)):
        across = np.array([start + 0.5, start + latency[start]]) / substeps
        axes.plot(
            across,
            [0.98, 0.78],
            color=INK,
            linewidth=0.7,
            transform=axes.get_xaxis_transform(),
            scalex=False,
            scaley=False,
        )


def _raster_spans(axes: Axes, node: Node, executed: np.ndarray, latency: np.ndarray, substeps: int) -> None:
    """Does as `_spans`, across the first row of each unit."""
    for start, unit in np.argwhere((executed & (latency > 0))[:, : -(-_MOST_ROWS // node.shown.width)]):
        across = np.array([start + 0.5, start + latency[start, unit]]) / substeps
        row = unit * node.shown.width
        axes.plot(across, [row - 0.45, row + 0.45], color=INK, linewidth=0.7, scalex=False, scaley=False)


def _key(axes: Axes, entries: dict[str, int]) -> None:
    patches = [Patch(color=colour(index), label=text) for text, index in entries.items()]
    axes.legend(handles=patches, loc="center left", bbox_to_anchor=(1, 0.5), fontsize=7, handlelength=1)


def _strip(axes: Axes, node: Node, held: np.ndarray, executed: np.ndarray, edges: np.ndarray) -> None:
    values = held[:, 0, 0].astype(int)
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(values)) + 1), len(values)]):
        axes.axvspan(edges[start], edges[stop], 0, 0.76, color=pale(colour(values[start]), 0.65), linewidth=0)
        text = str(values[start] + node.shown.low[0])
        if (stop - start) / len(values) * _DIGITS_ACROSS >= len(text):
            axes.text((edges[start] + edges[stop]) / 2, 0.36, text, ha="center", va="center", size=8)
    _mark(axes, executed, edges)
    axes.set(ylim=(0, 1), yticks=[])
    axes.spines["left"].set_visible(False)


def _lines(axes: Axes, node: Node, held: np.ndarray, executed: np.ndarray, edges: np.ndarray) -> None:
    for component, values in enumerate(held[:, 0].T):
        axes.stairs(values, edges, baseline=None, color=colour(component), linewidth=1.3)
    if node.shown.width > 1:
        _key(axes, {f"[{component}]": component for component in range(node.shown.width)})
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.3 * (high - low))  # room for the marks
    _mark(axes, executed, edges)


def _raster(axes: Axes, node: Node, held: np.ndarray, executed: np.ndarray, edges: np.ndarray) -> None:
    """Draws one row for each component of each unit."""
    values = held.reshape(len(held), -1)[:, :_MOST_ROWS].T
    fresh = executed[:, np.arange(len(values)) // node.shown.width].T
    if node.shown.sizes:
        natural = values.astype(int) + np.resize(node.shown.low, len(values))[:, None]
        first = int(node.shown.low.min())
        image = np.array([[colour(value - first) for value in row] for row in natural.tolist()])
        _key(axes, {str(value): value - first for value in np.unique(natural)[:_MOST_KEYS].tolist()})
    else:
        scale = ScalarMappable(Normalize(values.min(), values.max()), "viridis")
        axes.figure.colorbar(scale, axes.inset_axes((1.015, 0.1, 0.012, 0.8))).ax.tick_params(labelsize=7)
        image = scale.to_rgba(values)[..., :3]
    image = np.where(fresh[..., None], image, 1 - 0.35 * (1 - image))
    axes.imshow(image, aspect="auto", interpolation="nearest", extent=(0, edges[-1], len(values) - 0.5, -0.5))
    total = node.units * node.shown.width
    kind = "unit" if node.shown.width == 1 else "part"
    last = f"{kind} {len(values) - 1}" + (f"\nof {total:,}" if len(values) < total else "")
    axes.set_yticks([0, len(values) - 1], [f"{kind} 0", last], size=7)
