"""An open grid, to be crossed from the top left to the bottom right."""

from typing import Any

import numpy as np

from coagent_envs.single import GridEnv
from coagent_envs.task import Task, neighbours, whole
from coagent_envs.vector import TaskVectorEnv


def gridworld(rows: int = 3, columns: int = 3) -> Task:
    shape = whole(rows, "rows", 1, 1000), whole(columns, "columns", 1, 1000)
    if shape == (1, 1):
        raise ValueError("a 1×1 grid starts on its goal. Make rows or columns at least 2.")
    cells = np.argwhere(np.ones(shape))
    states = np.arange(len(cells))
    return Task(
        successors=neighbours(cells, shape)[:, :, None],
        rewards=np.full((1, len(cells)), -1.0),
        ends=(states == states[-1])[None],
        starts=np.array([[0]]),
        observations=states,
        cells=cells,
        shape=shape,
    )


class Gridworld(GridEnv):
    """Leads from the top left corner of `rows` × `columns` cells (3 × 3) to the bottom right. Each step pays −1.

    The actions are up, down, left and right, and an edge leaves the agent in place. The paper gives only the size and
    the actions. The rest follows the grid in a co-author's library, github.com/cpnota/rl-js.
    """

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        super().__init__(gridworld(**settings), render_mode)


class GridworldVector(TaskVectorEnv):
    def __init__(
        self, num_envs: int = 1, max_episode_steps: int | None = None, render_mode: str | None = None, **settings: Any
    ) -> None:
        super().__init__(gridworld(**settings), num_envs, max_episode_steps, render_mode)
