"""A fast robot in a large maze, and a planner that searches the whole map on each call."""

from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

BLOCKS, BLOCK, WALLS = 86, 3, 0.33  # blocks on a side, cells on a block's side, and the share of blocks that are walls
SIDE, MAPS, STEPS = BLOCKS * BLOCK, 16, 200
SPEED, GRIP, GUST = 1.0, 0.3, 0.15  # cells a step; the share of the way to the commanded velocity that a step goes
SIGHT, WAYPOINTS, STRIDE = 4, 8, 2  # cells that the robot sees to each side; cells between waypoints
_MOVES = ((0, 1), (1, 0), (1, 1), (1, -1))


@lru_cache(2 * MAPS)
def layout(number: int, scale: int = BLOCK) -> tuple[np.ndarray, sparse.csr_array]:
    """Returns which cells are free, and their graph. A move cuts no corner, and costs more beside a wall.

    A block has `scale` cells on a side.
    """
    blocks = np.pad(np.random.default_rng(number).random((BLOCKS - 4, BLOCKS - 4)) > WALLS, 2)
    parts = ndimage.label(blocks)[0]
    free = (parts == np.bincount(parts[blocks]).argmax()).repeat(scale, 0).repeat(scale, 1)
    side = len(free)
    cost, (x, y), edges = 1.5 - 0.5 * ndimage.minimum_filter(free, 3), free.nonzero(), []
    for dx, dy in _MOVES:
        own = free[x + dx, y + dy] & free[x + dx, y] & free[x, y + dy]
        weight = np.hypot(dx, dy) * (cost[x, y] + cost[x + dx, y + dy]) / 2
        edges.append((weight[own], (x * side + y)[own], ((x + dx) * side + y + dy)[own]))
    weight, start, end = map(np.concatenate, zip(*edges, strict=True))
    graph = sparse.csr_array((weight, (start.astype(np.int32), end.astype(np.int32))), (side**2, side**2))
    return free, graph + graph.T


def _cell(place: np.ndarray, side: int = SIDE) -> int:
    return int(place[0]) * side + int(place[1])


def plan(inputs: dict[str, Any], scale: int = BLOCK, stride: int = STRIDE) -> np.ndarray:
    """Returns the next waypoints of the shortest path, in the map's frame."""
    where, side = inputs["where"], BLOCKS * scale
    graph, here, goal = layout(round(where[0] * MAPS), scale)[1], where[1:3] * side, where[3:] * side
    onward, path = dijkstra(graph, indices=_cell(goal, side), return_predecessors=True)[1], [_cell(here, side)]
    for _ in range(WAYPOINTS * stride):
        path.append(onward[path[-1]] if onward[path[-1]] >= 0 else path[-1])
    return (np.stack(np.divmod(path[stride::stride], side), axis=1) + 0.5) / side


def coarse_plan(inputs: dict[str, Any]) -> np.ndarray:
    """Searches blocks in place of cells, which fits into a tick."""
    return plan(inputs, 1, 1)


def ahead(inputs: dict[str, Any]) -> np.ndarray:
    """Moves the waypoints into the robot's frame. Before the first plan they are 0, and stay so."""
    waypoints = inputs["plan"]
    return np.clip((waypoints - inputs["where"][:, None, 1:3]) * SIDE / 8, -4, 4) * (waypoints > 0)


class Maze(gym.Env):
    """The reward is the progress along the shortest path, in cells. Hitting a wall stops the robot, and costs 0.2."""

    observation_space = Dict(
        where=Box(0, 1, (5,), np.float64),  # the map's number, the robot and the goal
        senses=Box(-np.inf, np.inf, (6 + (2 * SIGHT + 1) ** 2,)),  # velocity, place in the cell, bearing, and walls
    )
    action_space = Box(-1, 1, (2,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._number = int(self.np_random.integers(MAPS))
        self._free, graph = layout(self._number)
        goal = self.np_random.choice(np.flatnonzero(self._free))
        self._distance = dijkstra(graph, indices=goal)
        distances = np.where(self._free.ravel(), self._distance, 0)
        start = self.np_random.choice(np.flatnonzero(distances > min(250, 0.9 * distances.max())))
        self._goal, self._place = (np.array(divmod(cell, SIDE)) + 0.5 for cell in (goal, start))
        self._velocity = np.zeros(2)
        return self._observation(), {}

    def step(self, action: np.ndarray) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        wanted = SPEED * action + self.np_random.normal(0, GUST, 2)
        self._velocity = np.clip(self._velocity + GRIP * (wanted - self._velocity), -SPEED, SPEED)
        reward, hit = self._distance[_cell(self._place)], False
        for axis in range(2):
            place = self._place.copy()
            place[axis] += self._velocity[axis]
            if self._free.flat[_cell(place)]:
                self._place = place
            else:
                self._velocity[axis], hit = 0, True
        return self._observation(), reward - self._distance[_cell(self._place)] - 0.2 * hit, False, False, {}

    def _observation(self) -> dict[str, np.ndarray]:
        (x, y), bearing = self._place.astype(int), self._goal - self._place
        walls = ~self._free[x - SIGHT : x + SIGHT + 1, y - SIGHT : y + SIGHT + 1]
        senses = [self._velocity, self._place % 1 - 0.5, bearing / (np.hypot(*bearing) + 1), walls.ravel()]
        where = np.concatenate([[self._number / MAPS], self._place / SIDE, self._goal / SIDE])
        return {"where": where, "senses": np.concatenate(senses, dtype=np.float32)}


gym.register("Maze-v0", Maze, max_episode_steps=STEPS)
