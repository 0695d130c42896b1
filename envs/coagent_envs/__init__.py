"""Small Gymnasium envs with known answers. Importing this package registers them."""

import gymnasium

from coagent_envs.dispatch import Dispatch
from coagent_envs.four_rooms import FourRooms, FourRoomsVector
from coagent_envs.gridworld import Gridworld, GridworldVector
from coagent_envs.partial import KeepEntries
from coagent_envs.swing import Swing, SwingPlanner
from coagent_envs.t_maze import TMaze, TMazeVector

__all__ = [
    "Dispatch",
    "FourRooms",
    "FourRoomsVector",
    "Gridworld",
    "GridworldVector",
    "KeepEntries",
    "Swing",
    "SwingPlanner",
    "TMaze",
    "TMazeVector",
]

gymnasium.register("coagent_envs/Dispatch-v0", entry_point="coagent_envs:Dispatch")
gymnasium.register("coagent_envs/Swing-v0", entry_point="coagent_envs:Swing", max_episode_steps=400)
for _name, _limit in {"Gridworld": 200, "FourRooms": 1000, "TMaze": None}.items():
    gymnasium.register(
        f"coagent_envs/{_name}-v0",
        entry_point=f"coagent_envs:{_name}",
        vector_entry_point=f"coagent_envs:{_name}Vector",
        max_episode_steps=_limit,
    )
