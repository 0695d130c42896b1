"""Draws Box Pushing's floor."""

import numpy as np

from coagent_envs.box_pushing import STRIDES, Floor

_LINE, _FLOOR, _GOAL = (55, 62, 74), (244, 244, 240), (190, 228, 200)
_BOXES = ((222, 184, 120), (222, 184, 120), (150, 100, 55), (150, 100, 55))
_ROBOTS = ((215, 85, 40), (70, 130, 200))
_LONGEST_SIDE = 512  # pixels, where the grid allows


def draw_floor(floor: Floor) -> np.ndarray:
    """Draws the floor. North is up, and a robot is a triangle that points ahead."""
    side = int(np.clip(_LONGEST_SIDE // floor.size, 8, 48))
    cells = np.full((floor.size, floor.size, 3), _FLOOR, np.uint8)
    cells[-1] = _GOAL
    for (x, y), colour in zip(floor.boxes, _BOXES, strict=True):
        cells[y, x] = colour
    image = cells.repeat(side, axis=0).repeat(side, axis=1)
    image[side - 1 :: side] = image[:, ::side] = _LINE
    north, east = np.mgrid[:side, :side] / side - 0.5
    # Robots may share a cell, so the second is the smaller.
    for robot, colour, reach in zip(floor.robots, _ROBOTS, (0.4, 0.3), strict=True):
        (x, y), (dx, dy) = robot.cell, STRIDES[robot.heading]
        along, across = east * dx + north * dy, east * dy - north * dx
        triangle = (along > -reach) & (2 * np.abs(across) < reach - along)
        image[y * side : (y + 1) * side, x * side : (x + 1) * side][triangle] = colour
    return image[::-1].copy()
