"""One task with episodes of unequal length, as single envs and as batched simulators of every shape."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete, Tuple
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

SEEN = Box(0, 9, (2,))  # the episode's age, and its length
NEXT, SAME, DISABLED = AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP, AutoresetMode.DISABLED


class Single(gym.Env):
    """A step pays its action and 1. An episode of odd length is truncated, and any other terminated."""

    observation_space, action_space = SEEN, Discrete(2)

    def __init__(self, length=4):
        self.length = length

    def reset(self, *, seed=None, options=None):
        self.age = 0
        return np.float32([0, self.length]), {}

    def step(self, action):
        self.age += 1
        over, odd = self.age == self.length, self.length % 2 == 1
        return np.float32([self.age, self.length]), 1.0 + action, over and not odd, over and odd, {}


class Batched(VectorEnv):
    """Env i has episodes of length 2 + i. It writes all its answers over the last ones."""

    single_observation_space, single_action_space = SEEN, Discrete(2)

    def __init__(self, num_envs=4, mode=NEXT, tensors=False, final_obs=True):
        self.num_envs, self.mode, self.tensors, self.final_obs = num_envs, AutoresetMode(mode), tensors, final_obs
        self.observation_space, self.action_space = batch_space(SEEN, num_envs), batch_space(Discrete(2), num_envs)
        self.metadata = {"autoreset_mode": self.mode}
        self.seen = np.float32([[0, 2 + index] for index in range(num_envs)])
        self.reward, self.flags = np.zeros(num_envs), np.zeros((2, num_envs), bool)

    def given(self, array):
        return torch.from_numpy(array) if self.tensors else array

    def reset(self, *, seed=None, options=None):
        rows = options["reset_mask"] if options else slice(None)
        self.seen[rows, 0], self.flags[:, rows] = 0, False
        return self.given(self.seen), {}

    def step(self, actions):
        assert torch.is_tensor(actions) == self.tensors
        age, length = self.seen.T
        ended, info = age == length, {}
        age += 1
        self.reward[:] = 1 + np.asarray(actions)
        if self.mode == NEXT:
            age[ended] = self.reward[ended] = 0
        assert (age <= length).all()
        self.flags[:] = (age == length) & (length % 2 == [[0], [1]])
        if self.mode == SAME:
            over = age == length
            if self.final_obs:
                info = {"final_obs": self.given(self.seen.copy()), "_final_obs": self.given(over)}
            age[over] = 0
        return *map(self.given, (self.seen, self.reward, *self.flags)), info


def of_three():
    return Batched(3)


class Pool(Batched):
    """Has EnvPool's shape: its seed is fixed when it is made."""

    seeds = []  # noqa: RUF012

    def __init__(self, task_id, **settings):
        super().__init__(settings.get("num_envs", 1))
        self.all_env_ids = np.arange(self.num_envs)
        Pool.seeds.append(settings.get("seed"))

    def reset(self, *, seed=None, options=None):
        assert seed is None
        return super().reset()


class Swarm:
    """Has VMAS's shape: no Gymnasium env, with tensors in lists by agent. Only `left` is paid, for acting 1."""

    def __init__(self, scenario, num_envs, max_steps=None):
        self.num_envs, self.max_steps, self.terminated_truncated = num_envs, max_steps, False
        self.agents = [SimpleNamespace(name="left"), SimpleNamespace(name="right")]
        self.observation_space, self.action_space = Tuple([Box(0, 9, (1,))] * 2), Tuple([Discrete(2)] * 2)
        self.steps = torch.zeros(num_envs)

    def shown(self):
        return [self.steps[:, None].clone()] * 2, [{"age": self.steps.clone()}] * 2

    def reset(self, seed=None, return_info=False):
        self.steps.zero_()
        return self.shown()

    def reset_at(self, index, return_observations=True, return_info=False):
        self.steps[index] = 0
        return self.shown()

    def step(self, actions):
        assert self.terminated_truncated
        self.steps += 1
        observations, infos = self.shown()
        rewards = [actions[0][:, 0].float(), torch.zeros(self.num_envs)]
        return observations, rewards, torch.zeros(self.num_envs, dtype=torch.bool), self.steps >= self.max_steps, infos
