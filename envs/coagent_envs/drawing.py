"""Draws a task's state as text or as pixels."""

import numpy as np

from coagent_envs.task import Task

RENDER_MODES = ["rgb_array", "ansi"]
_WALL, _FLOOR, _GOAL, _AGENT = range(4)
_SYMBOLS = np.array(list("#.GA"))
_COLOURS = np.array([(55, 62, 74), (244, 244, 240), (60, 170, 100), (215, 85, 40)], np.uint8)
_JOB_COLOURS = np.array([(244, 244, 240), (60, 170, 100), (70, 130, 200), (215, 85, 40)], np.uint8)
_LONGEST_SIDE = 512  # pixels, where the grid allows


def check_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in RENDER_MODES:
        raise ValueError(f"render_mode must be 'rgb_array', 'ansi' or None, but is {mode!r}.")
    return mode


def draw(task: Task, phase: int, state: int, mode: str) -> str | np.ndarray:
    kinds = np.full(task.shape, _WALL)
    kinds[tuple(task.cells.T)] = _FLOOR
    kinds[tuple(task.cells[_goals(task, phase, state)].T)] = _GOAL
    row, column = task.cells[state]
    if mode == "ansi":
        kinds[row, column] = _AGENT
        return "".join("".join(line) + "\n" for line in _SYMBOLS[kinds])
    side = int(np.clip(_LONGEST_SIDE // max(task.shape), 4, 48))
    image = _COLOURS[kinds].repeat(side, axis=0).repeat(side, axis=1)
    image[::side] = image[:, ::side] = _COLOURS[_WALL]
    offsets = np.arange(side) - side / 2
    disc = np.hypot(offsets[:, None], offsets) < 0.35 * side
    image[row * side : (row + 1) * side, column * side : (column + 1) * side][disc] = _COLOURS[_AGENT]
    return image


def draw_shift(machines: int, jobs: list[tuple[int, int, int, int]], now: int, mode: str) -> str | np.ndarray:
    """Draws a row for each machine, over the time around `now`. A job is its machine, start, length and kind."""
    first, span, side = max(0, now - 36), 48, 10
    kinds, starts = np.zeros((machines, span), int), np.zeros((machines, span), bool)
    for machine, start, length, kind in jobs:
        kinds[machine, max(0, start - first) : max(0, start + length - first)] = kind
        starts[machine, max(0, start - first) : max(0, start + 1 - first)] = True
    if mode == "ansi":
        rows = ("".join(row) for row in np.array(list(".smlSML"))[kinds + 3 * starts])
        return "".join(f"{row}\n" for row in (*rows, " " * (now - first) + "^"))
    image = _JOB_COLOURS[kinds].repeat(4 * side, axis=0).repeat(side, axis=1)
    image[:, ::side][starts.repeat(4 * side, axis=0)] = image[:: 4 * side] = _COLOURS[_FLOOR]
    image[:, (now - first) * side : (now - first) * side + 2] = _COLOURS[_WALL]
    return image


def draw_pendulum(angle: float, goal: float) -> np.ndarray:
    """Draws a rod at that angle from the top, over the wedge of `goal` radians to either side."""
    up, right = np.meshgrid(np.linspace(1.1, -1.1, 128), np.linspace(-1.1, 1.1, 128), indexing="ij")
    along, across = up * np.cos(angle) + right * np.sin(angle), right * np.cos(angle) - up * np.sin(angle)
    kinds = np.where(np.abs(np.arctan2(right, up)) < goal, _GOAL, _FLOOR)
    kinds[np.hypot(along - along.clip(0, 1), across) < 0.05] = _AGENT
    return _COLOURS[kinds]


def _goals(task: Task, phase: int, state: int) -> np.ndarray:
    """Returns the best ends that can still be reached. In the T-maze that is the arm which the cue named."""
    ends = task.ends[phase]
    if ends.sum() > 1:
        reached, frontier = {state}, {state}
        while frontier := set(task.successors[list(frontier)].ravel().tolist()) - reached:
            reached |= frontier
        ends = ends & np.isin(np.arange(len(ends)), list(reached))
    return ends & (task.rewards[phase] == task.rewards[phase, task.ends[phase]].max())
