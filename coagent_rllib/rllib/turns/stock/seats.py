"""Finds the network behind one of RLlib's envs, and the coagent behind each of its agents."""

from typing import Any, NamedTuple

from ray.rllib.env.wrappers.pettingzoo_env import PettingZooEnv

from coagent_rllib.network.layout.node import Node
from coagent_rllib.pettingzoo.game import Game
from coagent_rllib.rllib.turns.env import CoagentEnv


class Seat(NamedTuple):
    """The coagent, and those of its units, for which an agent answers."""

    node: Node
    units: slice


def game_of(env: Any) -> Game | None:
    """Returns the network's PettingZoo env inside an RLlib env, or None if it has none."""
    game = env.env.unwrapped if isinstance(env, PettingZooEnv) else getattr(env, "game", None)
    return game if isinstance(game, Game) else None


def seats_of(env: Any, game: Game) -> dict[str, Seat]:
    """Lists the agents in the order of their turns. A population is one agent of a CoagentEnv, and else one a unit."""
    if isinstance(env, CoagentEnv):
        return {name: Seat(node, slice(0, node.units)) for name, node in game.wiring.learners.items()}
    return {agent: Seat(node, slice(unit, unit + 1)) for agent, (node, unit) in game.seats.items()}
