"""The Four Rooms of Bacon et al. (2017), with slippery moves and a goal that can move."""

from typing import Any

import numpy as np

from coagent_envs.single import GridEnv
from coagent_envs.task import Task, neighbours, whole
from coagent_envs.vector import TaskVectorEnv

_SHAPE = (13, 13)
_DOORWAYS = ((3, 6), (6, 2), (7, 9), (10, 6))
_EAST_DOORWAY = 62
_SLIPS = 12  # equally likely outcomes, which 2, 3 or 4 free neighbours can share evenly


def four_rooms(
    goal: int = _EAST_DOORWAY, move_goal_after: int | None = None, next_goal: int | None = None, goal_seed: int = 0
) -> Task:
    """Builds Four Rooms. After `move_goal_after` episodes the goal moves to `next_goal`.

    That defaults to a cell of the lower right room. `goal_seed` picks it, so that all copies of the env agree.
    """
    cells = _free_cells()
    states = np.arange(len(cells))
    goals = [whole(goal, "goal", 0, len(cells) - 1)]
    if move_goal_after is not None:
        move_goal_after = whole(move_goal_after, "move_goal_after", 1, 10**15)
        if next_goal is None:
            room = states[(cells > (7, 6)).all(axis=1) & (states != goals[0])]
            next_goal = np.random.default_rng(whole(goal_seed, "goal_seed", 0, 2**53)).choice(room)
        goals.append(whole(next_goal, "next_goal", 0, len(cells) - 1))
    elif next_goal is not None or goal_seed:
        raise ValueError("next_goal and goal_seed need move_goal_after. To start with another goal, set goal.")
    ends = states == np.array(goals)[:, None]
    return Task(
        successors=_slippery(neighbours(cells, _SHAPE)),
        rewards=ends.astype(float),
        ends=ends,
        starts=np.array([states[~row] for row in ends]),
        observations=states,
        cells=cells,
        shape=_SHAPE,
        switch_after=move_goal_after,
    )


def _free_cells() -> np.ndarray:
    free = np.zeros(_SHAPE, bool)
    free[1:-1, 1:-1] = True
    free[:, 6] = free[6, :6] = free[7, 7:] = False
    free[tuple(np.transpose(_DOORWAYS))] = True
    return np.argwhere(free)


def _slippery(intended: np.ndarray) -> np.ndarray:
    """Sends a third of the outcomes of each unblocked move to the free neighbours."""
    successors = intended[:, :, None].repeat(3 * _SLIPS, axis=2)
    for state, targets in enumerate(intended):
        unblocked = targets != state
        successors[state, unblocked, :_SLIPS] = np.resize(targets[unblocked], _SLIPS)
    return successors


class FourRooms(GridEnv):
    """Leads from a random one of 104 cells to the east doorway, which pays 1.

    The layout is that of Bacon, Harb and Precup (2017). A move into a wall stays. Any other goes, one time in three, to
    a random free neighbour instead. The best mean length is 12.056. Those authors' own code slips after the move, which
    allows 8.39, so its curves do not compare with these.

    The goal is the state `goal` (62). After `move_goal_after` episodes, which each env counts by itself, it moves to
    `next_goal`. That is by default a cell of the lower right room, picked by `goal_seed`.
    """

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        super().__init__(four_rooms(**settings), render_mode)


class FourRoomsVector(TaskVectorEnv):
    def __init__(
        self, num_envs: int = 1, max_episode_steps: int | None = None, render_mode: str | None = None, **settings: Any
    ) -> None:
        super().__init__(four_rooms(**settings), num_envs, max_episode_steps, render_mode)
