"""Draws network.png."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path as Curve

from coagent_rllib.analysis.inspection.canvas import GREY, INK, RED, ends, inches, label, picture
from coagent_rllib.analysis.inspection.layout import ACTION, Layout, Link, Slot
from coagent_rllib.analysis.inspection.table import source_text
from coagent_rllib.network.coagent import sender_of
from coagent_rllib.network.layout.wiring import Wiring

# Lengths are in inches, and y grows downwards.
_LINE, _PAD, _ROW_GAP, _MARGIN, _HEAD = 0.16, 0.07, 0.46, 0.2, 0.09
_BLUE, _GREEN, _PURPLE = "#2f66ad", "#2e7d4f", "#7b52ab"
_ARROWS: dict[str, tuple[str, dict[str, Any]]] = {
    "input": ("input", {"color": GREY, "linewidth": 1.2}),
    "prev": ("step before", {"color": _PURPLE, "linewidth": 1.2, "linestyle": (0, (4, 2))}),
    "when": ("triggers", {"color": RED, "linewidth": 1.8, "linestyle": (0, (1, 1))}),
    "action": ("action", {"color": _GREEN, "linewidth": 1.8}),
}


@dataclass(frozen=True)
class _Box:
    lines: list[str]
    edge: str
    fill: str
    dashed: bool = False
    stacked: bool = False

    @property
    def width(self) -> float:
        return max(inches(line, 8 if index else 11) for index, line in enumerate(self.lines)) + 3 * _PAD

    @property
    def height(self) -> float:
        return _LINE * len(self.lines) + 2 * _PAD


def draw_network(wiring: Wiring, report: Mapping[str, Any], path: Path) -> str:
    layout = Layout(wiring)
    table = {row["name"]: row for row in report["coagents"]}
    boxes = {slot: _box(wiring, table, names, report["action_space"]) for slot, names in layout.members.items()}
    x = layout.place({slot: box.width for slot, box in boxes.items()})
    heights = np.zeros(1 + max(slot.row for slot in boxes))
    for slot, box in boxes.items():
        heights[slot.row] = max(heights[slot.row], box.height)
    middles = (heights + _ROW_GAP).cumsum() - heights / 2 - _ROW_GAP
    reach = {slot: boxes[slot].width / 2 if slot in boxes else 0 for slot in x}
    left = min(x[slot] - reach[slot] for slot in x)
    right = max(x[slot] + reach[slot] for slot in x)
    timing = [label(f"an env step lasts {report['duration']}", 60)] if report["duration"] else []
    width = max(right - left + 2 * _MARGIN, 4.4)
    height = middles[-1] + heights[-1] / 2 + _MARGIN + 0.7 + _LINE * len(timing)
    texts = [*timing, *(line for box in boxes.values() for line in box.lines)]

    with picture(path, width, height, texts, layout=False) as figure:
        axes = figure.add_axes((0, 0, 1, 1))
        centre = (left + right) / 2
        axes.set(xlim=(centre - width / 2, centre + width / 2), ylim=(height - _MARGIN, -_MARGIN))
        axes.set_axis_off()
        for link, (start, end) in _ports(layout.links, x, reach).items():
            first, last = link.start.row, link.end.row
            top = middles[first] + (boxes[link.start].height / 2 if link.start in boxes else 0)
            bottom = middles[last] - (boxes[link.end].height / 2 + _HEAD if link.end in boxes else 0)
            gap = middles[first] + heights[first] / 2, min(middles[last] - heights[last] / 2, bottom)
            _draw_link(axes, link, (start, end), (top, *gap, bottom))
        for slot, box in boxes.items():
            _draw_box(axes, box, x[slot], middles[slot.row])
        used = {link.kind for link in layout.links}
        keys = [Line2D([], [], label=text, **look) for kind, (text, look) in _ARROWS.items() if kind in used]
        substeps = f", {report['substeps']:,} atomic steps to an env step" if report["substeps"] > 1 else ""
        title = "\n".join([f"{_count(report['parameters'], 'parameter')}{substeps}", *timing])
        axes.legend(handles=keys, loc="lower center", ncols=4, fontsize=8, columnspacing=1.2, title=title)
    return str(path)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _box(wiring: Wiring, table: Mapping[str, Any], names: list[str], action_space: str) -> _Box:
    name = names[0]
    if len(names) > 1:
        coagents = [name for name in names if name in table]
        parts = {"more coagent": len(coagents), "more input": len(names) - len(coagents)}
        title = ", ".join(_count(number, noun) for noun, number in parts.items() if number)
        span = " … ".join(label(end, 20) for end in ends(coagents or names, 2))
        return _Box([title, span], GREY, "white", dashed=True, stacked=True)
    if name == ACTION:
        return _Box(["env action", label(action_space) + ", masked" * wiring.network.action_mask], _GREEN, "#e4f3e9")
    if sender_of(name) != name:
        return _Box([label(name)], _PURPLE, "#f5f0fa", dashed=True)
    lines = [label(name), label(source_text(wiring, name))]
    if name not in table:
        return _Box(lines, GREY, "#f0f1f3")
    row = table[name]
    lines[1] += f", {row['model']}"
    if row["execute"] != "always":
        lines += [label(part) for part in row["execute"].replace(", or ", ", or\n").splitlines()]
    if wiring.network.coagents[name].mask:  # the env's action shows `action_mask`
        lines.append(label(f"mask {row['mask']}"))
    if row["execution_cost"]:
        lines.append(f"cost {row['execution_cost']:g}")
    if row["timing"]:
        lines += [label(part) for part in row["timing"].split("; ")]
    if row["policy"] and (row["policy"] != name or len(wiring.members[name]) > 1):
        lines.append(label(f"policy {row['policy']}"))
    return _Box(lines, _BLUE, "#e6eefa", stacked=row["units"] > 1)


def _ports(links: list[Link], x: Mapping[Slot, float], reach: Mapping[Slot, float]) -> dict[Link, list[float]]:
    """Spreads the ends of arrows along a box's edge, in the order of where they lead."""
    ports = {link: [x[link.start], x[link.end]] for link in links}
    sides: dict[tuple[Slot, int], list[Link]] = defaultdict(list)
    for link in links:
        sides[link.start, 0].append(link)
        sides[link.end, 1].append(link)
    for (slot, side), meeting in sides.items():
        meeting.sort(key=lambda link: x[link.start if side else link.end])
        spacing = min(0.3, 1.6 * reach[slot] / len(meeting))
        for index, link in enumerate(meeting):
            ports[link][side] += spacing * (index - (len(meeting) - 1) / 2)
    return ports


def _draw_link(axes: Axes, link: Link, xs: tuple[float, float], ys: tuple[float, ...]) -> None:
    """Draws a link straight within a row and curved between rows, so that it passes through no box."""
    (start, end), (top, leave, enter, bottom) = xs, ys
    middle = (leave + enter) / 2
    look = _ARROWS[link.kind][1]
    points = [(start, top), (start, leave), (start, middle), (end, middle), (end, enter), (end, bottom)]
    codes = [Curve.MOVETO, Curve.LINETO, *[Curve.CURVE4] * 3, Curve.LINETO]
    axes.add_patch(PathPatch(Curve(points, codes), fill=False, **look))
    if not link.end.lane:
        head = [(end - 0.04, bottom), (end + 0.04, bottom), (end, bottom + _HEAD)]
        axes.add_patch(Polygon(head, color=look["color"], linewidth=0, zorder=3))


def _draw_box(axes: Axes, box: _Box, x: float, y: float) -> None:
    look: dict[str, Any] = {"edgecolor": box.edge, "facecolor": box.fill, "linestyle": "--" if box.dashed else "-"}
    for shift in (0.07, 0.035, 0) if box.stacked else (0,):
        corner = x - box.width / 2 + shift, y - box.height / 2 + shift
        axes.add_patch(
            FancyBboxPatch(corner, box.width, box.height, "round,pad=0,rounding_size=0.06", zorder=2, **look)
        )
    for index, line in enumerate(box.lines):
        font: dict[str, Any] = {"size": 8} if index else {"size": 9.5, "weight": "bold"}
        axes.text(x, y + _LINE * (index - (len(box.lines) - 1) / 2), line, ha="center", va="center", color=INK, **font)
