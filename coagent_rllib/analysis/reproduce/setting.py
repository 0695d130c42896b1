"""The env, networks and step sizes that the experiments share."""

from collections.abc import Mapping

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.learning.online.actor_critic import ActorCritic
from coagent_rllib.learning.online.settings import ActorCriticSettings
from coagent_rllib.network.coagent import CheckedCoagent, Coagent
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import Network
from coagent_rllib.simulators.registry import make_env, make_vector_env

_GRID = "coagent_envs/Gridworld-v0"
_SENSOR = Coagent(["obs"], 2, execute=0.5, model="tabular")

PAPER_NETWORK = Network(
    {"left": _SENSOR, "right": _SENSOR, "act": CheckedCoagent(["left", "right"], execute=0.5, model="tabular")}, "act"
)
PAPER_SETTINGS = ActorCriticSettings(
    gamma=1.0, lambda_=0.8085, lr={"left": 0.02842, "right": 0.02842, "act": 0.1598}, critic_lr=0.024686
)


def grid() -> gym.Env:
    return make_env(_GRID, {})


def unlimited_grids(size: int) -> VectorEnv:
    """Makes grids without the time limit, as the exact solver sees them."""
    return make_vector_env(_GRID, {"max_episode_steps": -1}, size)


def paper_learner(trials: int, seed: int) -> ActorCritic:
    envs = make_vector_env(_GRID, {}, trials)
    wiring = Wiring(PAPER_NETWORK, envs.single_observation_space, envs.single_action_space)
    return ActorCritic(envs, wiring, PAPER_SETTINGS, seed)


def random_tables(shapes: Mapping[str, tuple[int, ...]], seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    return {name: rng.normal(size=shape) for name, shape in shapes.items()}
