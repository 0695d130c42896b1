"""Small Gymnasium envs with known answers. Importing this package registers them."""

import gymnasium

from coagent_envs.dispatch import Dispatch
from coagent_envs.four_rooms import FourRooms, FourRoomsVector
from coagent_envs.gridworld import Gridworld, GridworldVector
from coagent_envs.partial import KeepEntries
from coagent_envs.t_maze import TMaze, TMazeVector

__all__ = [
    "Dispatch",
    "FourRooms",
    "FourRoomsVector",
    "Gridworld",
    "GridworldVector",
    "KeepEntries",
    "TMaze",
    "TMazeVector",
]

gymnasium.register("coagent_envs/Dispatch-v0", entry_point="coagent_envs:Dispatch")
for _name, _limit in {"Gridworld": 200, "FourRooms": 1000, "TMaze": None}.items():
    gymnasium.register(
        f"coagent_envs/{_name}-v0",
        entry_point=f"coagent_envs:{_name}",
        vector_entry_point=f"coagent_envs:{_name}Vector",
        max_episode_steps=_limit,
    )
