"""The online actor-critic on envs that give flags, masks and durations."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from coagent_rllib import CoagentError, Network
from tests.learning.online.test_actor_critic import learner_on


class Errand(gym.Env):
    """Three steps that pay 1 each. Only the flag tells the first two apart, and the last gives no signal."""

    observation_space, action_space = Discrete(2), Discrete(3)

    def __init__(self, infos=None):
        self.infos = infos or [
            {"acts": True, "legal": [1, 1, 0]},
            {"acts": False, "took": 2},
            {"acts": True, "legal": [0, 1, 1], "took": 0},
            {},
        ]

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return 0, self.infos[0]

    def step(self, action):
        assert self.infos[self.steps].get("legal", [1] * 3)[action]
        self.steps += 1
        return int(self.steps >= 2), 1.0, self.steps == 3, False, self.infos[self.steps]


ACT = {"inputs": ["obs"], "model": "tabular", "execute": {"flag": {"info": "acts"}}, "mask": {"info": "legal"}}
NETWORK = Network({"act": ACT}, "act", duration={"info": "took"})


@pytest.mark.parametrize("mode", AutoresetMode)
def test_an_episode_by_hand(mode):
    """Every error is 1. Traces decay by (γλ)² and then by 1, and the last execution has the weight γ²."""
    envs = SyncVectorEnv([Errand], autoreset_mode=mode)
    learner = learner_on(envs, NETWORK, gamma=0.5, lambda_=0.5, lr=1.0, critic_lr=1.0)
    learner.episodes(1)
    state, first = learner.get_state(), 1 + 2 / 16
    assert state["critic"].ravel().tolist() == [2, first, 0, 1]  # by observation and flag
    assert np.abs(state["weights/act"][0]).tolist() == [[first / 2, first / 2, 0], [0, 1 / 8, 1 / 8]]
    assert len(learner.run(12)) >= 3  # through the dummy steps that reset an env


def test_the_next_value_is_discounted_by_the_duration():
    learner = learner_on(SyncVectorEnv([Errand]), NETWORK, gamma=0.5, critic_lr=1.0)
    state = learner.get_state()
    state["critic"][0, 0] = 8
    learner.set_state(state)
    learner.run(1)
    assert learner.get_state()["critic"][0, 1] == 1 + 8 / 4


def test_a_missing_duration_is_refused():
    envs = SyncVectorEnv([lambda: Errand([{"acts": False}] * 2)])
    with pytest.raises(CoagentError, match=r"duration info\['took'\] is missing"):
        learner_on(envs, NETWORK).run(1)
