"""Puts a network into rows, from the observation down to the action.

An `@prev` input is a box of its own, so every arrow points down. Arrows that skip rows share a
*lane* through them, one for each source.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import isotonic_regression

from coagent_rllib.network.coagent import PREV, sender_of
from coagent_rllib.network.layout.wiring import Wiring

ACTION = "@action"
_MOST_ROWS, _MOST_IN_A_ROW = 12, 6
_BOX_GAP, _LANE_GAP = 0.22, 0.16  # inches
_SWEEPS = 6


@dataclass(frozen=True)
class Slot:
    """A box, or the lane of one kind of arrow from that box."""

    row: int
    name: str
    lane: str = ""


@dataclass(frozen=True)
class Link:
    """A piece of an arrow, from one row to the next."""

    start: Slot
    end: Slot
    kind: str  # input, prev, when or action


class Layout:
    """Places the boxes. `members` gives the names that each stands for: many where the network is abridged."""

    def __init__(self, wiring: Wiring) -> None:
        arrows = _arrows(wiring)
        self.members: dict[Slot, list[str]] = {}
        for row, boxes in enumerate(_abridge(_rows(wiring, arrows))):
            self.members |= {Slot(row, names[0]): names for names in boxes}
        box = {name: slot for slot, names in self.members.items() for name in names}
        links: dict[Link, None] = {}
        for start, end, kind in dict.fromkeys((box[source], box[target], kind) for source, target, kind in arrows):
            if start != end:
                lanes = [Slot(row, start.name, kind) for row in range(start.row + 1, end.row)]
                links |= {Link(*pair, kind): None for pair in pairwise([start, *lanes, end])}
        self.links = list(links)

    def place(self, widths: Mapping[Slot, float]) -> dict[Slot, float]:
        """Returns the centre of each slot. Each moves towards its neighbours in turn, which undoes most crossings."""
        rows: dict[int, list[Slot]] = defaultdict(list)
        above: dict[Slot, list[Slot]] = defaultdict(list)
        below: dict[Slot, list[Slot]] = defaultdict(list)
        for link in self.links:
            above[link.end].append(link.start)
            below[link.start].append(link.end)
        x = dict.fromkeys([*self.members, *above], 0.0)
        for slot in x:
            rows[slot.row].append(slot)
        for sweep in range(2 * _SWEEPS + 1):
            near, far = (below, above) if sweep % 2 else (above, below)
            for row in sorted(rows, reverse=bool(sweep % 2)):
                wanted = {slot: _pull(slot, near[slot] or far[slot] or [slot], x) for slot in rows[row]}
                rows[row].sort(key=lambda slot: round(wanted[slot], 6))
                x |= _spread({slot: wanted[slot] for slot in rows[row]}, widths)
        return x


def _pull(slot: Slot, neighbours: list[Slot], x: Mapping[Slot, float]) -> float:
    """Says where a slot is drawn to. A lane follows itself where it can, and so stays straight."""
    own = [other for other in neighbours if slot.lane and other.lane]
    return float(np.mean([x[other] for other in own or neighbours]))


def _spread(wanted: Mapping[Slot, float], widths: Mapping[Slot, float]) -> dict[Slot, float]:
    """Returns the nearest positions, in this order, at which nothing overlaps."""
    room = np.array([_LANE_GAP if slot.lane else widths[slot] + _BOX_GAP for slot in wanted])
    packed = room.cumsum() - room / 2
    shift = isotonic_regression(np.array(list(wanted.values())) - packed).x
    return dict(zip(wanted, (packed + shift).tolist(), strict=True))


def _arrows(wiring: Wiring) -> list[tuple[str, str, str]]:
    arrows = []
    for name, node in wiring.nodes.items():
        for source in node.coagent.inputs:
            if source.endswith(PREV) or sender_of(source) == name:
                arrows.append((source, name, "prev"))
            else:
                arrows.append((sender_of(source), name, "input"))
        if node.coagent.adds_to:
            arrows.append((node.coagent.adds_to, name, "input"))
        if node.coagent.execute.trigger:
            arrows.append((node.coagent.execute.trigger, name, "when"))
    return arrows + [(name, ACTION, "action") for name in wiring.actions.outputs]


def _rows(wiring: Wiring, arrows: list[tuple[str, str, str]]) -> list[list[str]]:
    """Puts the boxes in rows. A source that is no coagent stands just above its first reader."""
    depth = {name: row for row, layer in enumerate(wiring.network.layers, 1) for name in layer}
    depth[ACTION] = len(wiring.network.layers) + 1
    for source, target, _ in arrows:
        if source not in wiring.nodes:
            depth[source] = min(depth.get(source, depth[target]), depth[target] - 1)
    rows: list[list[str]] = [[] for _ in range(depth[ACTION] + 1)]
    for name, row in depth.items():
        rows[row].append(name)
    return [row for row in rows if row]


def _abridge(rows: list[list[str]]) -> list[list[list[str]]]:
    """Merges the middle of a long row into one box, and likewise the middle rows of a deep network."""
    boxes = []
    for row in rows:
        single = [[name] for name in row]
        boxes.append(single if len(row) <= _MOST_IN_A_ROW else [*single[:3], row[3:-1], single[-1]])
    if len(rows) <= _MOST_ROWS:
        return boxes
    return [*boxes[:4], [[name for row in rows[4:-4] for name in row]], *boxes[-4:]]
