"""The rules of Box Pushing with macro-actions (Xiao, Hoffman and Amato), with the rewards that ACAC uses.

A cell is (x, y), counted from the south-west corner. An episode ends when a box reaches the northern row.

Two robots share a floor of `size` × `size` cells (6, or any larger even number) with two small boxes and a big one, for
`max_cycles` steps (100). The big box moves only if both stand below its halves and begin to push on the same step. A
robot sees five bits about the cell ahead: small box, big box, nothing, wall and teammate. Its info says `acts` once its
macro-action has ended:

- 0 to 3 go below the western or eastern small box, or the western or eastern half of the big one.
- 4 goes straight ahead until a wall, or a box that does not move. Boxes move only north.
- 5, 6 and 7 turn left, turn right and stay, for one step.

Both robots get 300 for the big box, 20 for each small one, −10 for a push that fails, and −0.1 on every step. The rules
follow github.com/yuchen-x/MacroMARL, and the rewards github.com/LGAI-Research/acac. In the former's code a robot that
has walked away from the big box can still push it, and one can leave the floor. Here neither can happen.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

Cell = tuple[int, int]

NORTH, EAST, SOUTH, WEST = range(4)
STRIDES = ((0, 1), (1, 0), (0, -1), (-1, 0))
TO_WEST_BOX, TO_EAST_BOX, TO_BIG_WEST, TO_BIG_EAST, PUSH, TURN_LEFT, TURN_RIGHT, STAY = MACRO_ACTIONS = range(8)
SMALL_BOX, BIG_BOX, NOTHING, WALL, TEAMMATE = SIGHTS = range(5)
BIG_PAY, SMALL_PAY, BUMP_COST, STEP_COST = 300.0, 20.0, 10.0, 0.1


@dataclass(slots=True)
class Robot:
    cell: Cell
    heading: int
    doing: int | None = None  # the macro-action under way

    @property
    def ahead(self) -> Cell:
        return _next(self.cell, self.heading)


class Floor:
    """One episode. `boxes` holds the two small boxes and then the two halves of the big one."""

    def __init__(self, size: int) -> None:
        margin, middle = int(size > 6), size // 2
        columns = (margin, size - 1 - margin, middle - 1, middle)
        self.size = size
        self.boxes = tuple((x, middle) for x in columns)
        self.spots = tuple((x, middle - 1) for x in columns)  # where the first four macro-actions lead
        self.robots = (Robot((columns[0], 1), EAST), Robot((columns[1], 1), WEST))
        self.delivered = False
        self._together = False

    def step(self, choices: Sequence[int]) -> float:
        """Returns the team's reward. A robot that is busy ignores its choice."""
        first, second = self.robots
        both_choose = first.doing is None and second.doing is None
        for robot, choice in zip(self.robots, choices, strict=True):
            if robot.doing is None:
                robot.doing = choice
        if both_choose and first.doing == second.doing == PUSH and first.heading == second.heading == NORTH:
            self._together = {first.ahead, second.ahead} == set(self.boxes[2:])
        if self._together:
            first.cell, second.cell = first.ahead, second.ahead
            self._shift(2)
            return self._shift(3) * BIG_PAY - STEP_COST
        return self._advance(first) + self._advance(second) - STEP_COST

    def sight(self, index: int) -> list[int]:
        """Returns a bit for each of `SIGHTS`, about the cell ahead of that robot."""
        ahead = self.robots[index].ahead
        small, big, wall = ahead in self.boxes[:2], ahead in self.boxes[2:], not _inside(ahead, self.size)
        teammate = ahead == self.robots[1 - index].cell
        return [small, big, not (small or big or wall or teammate), wall, teammate]

    def _advance(self, robot: Robot) -> float:
        action = robot.doing
        if action == PUSH:
            return self._push(robot)
        if action is not None and action < PUSH:
            robot.cell, robot.heading = _approach(robot.cell, robot.heading, self.spots[action], self.boxes, self.size)
            if robot.cell != self.spots[action] or robot.heading != NORTH:
                return 0.0
        elif action != STAY:
            robot.heading = (robot.heading + (1 if action == TURN_RIGHT else -1)) % 4
        robot.doing = None
        return 0.0

    def _push(self, robot: Robot) -> float:
        ahead = robot.ahead
        if robot.heading == NORTH and ahead in self.boxes[:2] and ahead[1] < self.size - 1:
            robot.cell = ahead
            return self._shift(self.boxes.index(ahead)) * SMALL_PAY
        if ahead in self.boxes or not _inside(ahead, self.size):
            robot.doing = None
            return -BUMP_COST
        robot.cell = ahead
        if not _inside(robot.ahead, self.size):
            robot.doing = None
        return 0.0

    def _shift(self, box: int) -> bool:
        """Moves it north, and says whether it has arrived."""
        moved = _next(self.boxes[box], NORTH)
        self.boxes = (*self.boxes[:box], moved, *self.boxes[box + 1 :])
        arrived = moved[1] == self.size - 1
        self.delivered |= arrived
        return arrived


def _next(cell: Cell, heading: int) -> Cell:
    return cell[0] + STRIDES[heading][0], cell[1] + STRIDES[heading][1]


def _inside(cell: Cell, size: int) -> bool:
    return 0 <= cell[0] < size and 0 <= cell[1] < size


@lru_cache(maxsize=2**16)
def _approach(cell: Cell, heading: int, spot: Cell, boxes: tuple[Cell, ...], size: int) -> tuple[Cell, int]:
    """Picks a move or turn towards the free neighbour nearest to `spot`, with the least turning among equals."""
    if cell == spot:
        return cell, NORTH

    def cost(way: int) -> tuple[int, int]:
        x, y = _next(cell, way)
        return abs(x - spot[0]) + abs(y - spot[1]), min((way - heading) % 4, (heading - way) % 4)

    best = min((way for way in range(4) if _inside(to := _next(cell, way), size) and to not in boxes), key=cost)
    if best == heading:
        return _next(cell, heading), heading
    return cell, (heading + 1) % 4 if (best - heading) % 4 == 2 else best
