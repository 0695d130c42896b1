import gymnasium as gym
import numpy as np
import pytest
from coagent_envs import Swing, SwingPlanner
from gymnasium.utils.env_checker import check_env


def test_gymnasium_accepts_it():
    check_env(gym.make("coagent_envs/Swing-v0", render_mode="rgb_array").unwrapped)


def test_the_planner_swings_it_up_and_a_constant_torque_cannot():
    def earned(torque):
        env = gym.make("coagent_envs/Swing-v0")
        observation, total, over = env.reset(seed=0)[0], 0, False
        while not over:
            observation, reward, _, over, _ = env.step(torque(observation))
            total += reward
        return total

    planner = SwingPlanner()
    assert earned(lambda observation: planner({"obs": observation[None]})[0, 0]) > 150
    assert earned(lambda observation: np.ones(1)) == 0


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="mass must be above 0"):
        Swing(mass=0)
    with pytest.raises(ValueError, match="batched: true"):
        SwingPlanner()({"obs": np.zeros(3)})
