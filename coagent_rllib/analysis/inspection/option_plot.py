"""Draws options.png: a column for each option, with its policy above its terminations."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from coagent_rllib.analysis.inspection.canvas import INK, label, picture

_COLUMNS, _PANEL = 4, 2.2  # inches
_WALL, _GOAL = "#4a5260", "#35b36b"


def draw_options(options: Sequence[Mapping[str, Any]], grid: Any, path: Path) -> str:
    layout = np.asarray(grid.layout)
    names = list(options[0]["held"])
    columns = min(len(options), _COLUMNS)
    bands = -(-len(options) // columns)
    depth = 1 + len(options[0]["termination"])
    side = _PANEL * float(np.clip(max(layout.shape) / 13, 1, 2))
    tall = side * float(np.clip(layout.shape[0] / layout.shape[1], 0.4, 1.5))
    height = bands * (depth * (tall + 0.2) + 0.16 * len(names)) + 0.5
    with picture(path, max(columns * side + 0.8 * (depth > 1), 4.4), height, names) as figure:
        panels = figure.subplots(bands * depth, columns, squeeze=False)
        for axes in panels.flat:
            axes.set_axis_off()
        shading = None
        for index, option in enumerate(options):
            band, column = divmod(index, columns)
            top, *below = panels[band * depth : (band + 1) * depth, column]
            held = [f"{label(name, 20)} = {value}" for name, value in option["held"].items()]
            top.set_title("\n".join([*held, f"{option['share']:.0%} of steps"] if held else ["policy"]))
            _cells(top, layout, np.zeros(len(option["policy"])), grid.goal)
            _arrows(top, layout, np.array(option["policy"]), np.array(grid.moves), grid.goal)
            for axes, (name, probabilities) in zip(below, option["termination"].items(), strict=True):
                axes.set_title(f"{label(name, 20)} terminates")
                shading = _cells(axes, layout, np.array(probabilities), grid.goal)
        if shading is not None:
            figure.colorbar(shading, ax=panels, label="probability of termination", shrink=0.8 / bands, pad=0.02)
        figure.suptitle("Arrows are as long as each move is likely. The star is the goal.", size=9)
    return str(path)


def _cells(axes: Axes, layout: np.ndarray, values: np.ndarray, goal: int) -> AxesImage:
    shown = np.ma.masked_where(layout < 0, np.where(layout == goal, 0, values[layout]))
    image = axes.imshow(shown, cmap=colormaps["Oranges"].with_extremes(bad=_WALL), vmin=0, vmax=1)
    axes.plot(*np.nonzero(layout == goal)[::-1], "*", color=_GOAL, markersize=11, markeredgewidth=0)
    return image


def _arrows(axes: Axes, layout: np.ndarray, policy: np.ndarray, moves: np.ndarray, goal: int) -> None:
    """Draws each move's probability. A move that is certain spans its cell."""
    rows, columns = np.nonzero((layout >= 0) & (layout != goal))
    vectors = 0.85 * policy[layout[rows, columns], :, None] * moves  # [cell, move, (down, right)]
    tails = np.stack([rows, columns], 1)[:, None] - vectors.sum(axis=1, keepdims=True) / 2
    width = min(0.075, max(layout.shape) / 120)  # in cells, which are large on a small grid
    look: dict[str, Any] = {"units": "xy", "width": width, "headwidth": 4, "headlength": 3.5, "headaxislength": 3.2}
    (y, x), (down, right) = (part.reshape(-1, 2).T for part in np.broadcast_arrays(tails, vectors))
    axes.quiver(x, y, right, down, angles="xy", scale_units="xy", scale=1, minlength=0, color=INK, **look)
