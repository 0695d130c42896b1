"""A cue, a corridor and a turn: a task that only memory can solve."""

from typing import Any

import numpy as np

from coagent_envs.single import TaskEnv
from coagent_envs.task import Task, whole
from coagent_envs.vector import TaskVectorEnv

CUE_UP, CUE_DOWN, CORRIDOR, JUNCTION = range(4)


def t_maze(length: int = 5) -> Task:
    """Builds the T-maze, with `length` corridor cells between the cue and the junction.

    The agent is carried one cell forward on each step, whatever it does. If it could walk back
    or wait, its position or its timing could hold the cue.
    """
    length = whole(length, "length", 0, 10_000)
    junction = length + 1
    up, down = junction + 1, junction + 2
    cells = [*((1, column) for column in range(junction + 1)), (0, junction), (2, junction)]
    successors = np.array([*((place + 1,) * 2 for place in range(junction)), (up, down), (up, up), (down, down)])
    # The states are two copies of the maze, one for each cue.
    places = np.tile(np.arange(len(cells)), 2)
    cues = np.repeat([CUE_UP, CUE_DOWN], len(cells))
    return Task(
        successors=np.concatenate([successors, successors + len(cells)])[:, :, None],
        rewards=(places == up + cues).astype(float)[None],
        ends=(places > junction)[None],
        starts=np.array([[0, len(cells)]]),
        observations=np.select([places == 0, places < junction], [cues, CORRIDOR], JUNCTION),
        cells=np.array(cells * 2),
        shape=(3, junction + 1),
    )


class TMaze(TaskEnv):
    """Shows a cue on the first step, which says how to turn after `length` (5) cells. The right turn pays 1.

    The agent is carried forward whatever it does: if it could wait or walk back, its position could stand in for
    memory.
    """

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        super().__init__(t_maze(**settings), render_mode)


class TMazeVector(TaskVectorEnv):
    def __init__(
        self, num_envs: int = 1, max_episode_steps: int | None = None, render_mode: str | None = None, **settings: Any
    ) -> None:
        super().__init__(t_maze(**settings), num_envs, max_episode_steps, render_mode)
