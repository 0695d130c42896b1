"""The space of an env's `state()` comes from the layer that has the method."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete

from coagent_rllib.simulators.env_state import WithState, state_space_of


class Privileged(gym.Wrapper):
    state_space = Dict(phase=Discrete(3))

    def state(self):
        return {"phase": 1}


class Undeclared(gym.Wrapper):
    def state(self):
        return np.zeros(5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "space"), [(gym.Wrapper, Privileged.state_space), (Undeclared, Box(-np.inf, np.inf, (5,)))]
)
def test_it_is_that_of_the_outermost_state(outer, space):
    assert state_space_of(WithState(outer(Privileged(gym.make("CartPole-v1"))))) == space
