"""A batched simulator as a single env, for all that takes one: evaluation, wrappers and the stock baselines."""

import copy
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from coagent_rllib.parsing.spaces import pick, stack
from coagent_rllib.simulators.copies import Copies
from coagent_rllib.simulators.infos import Infos, by_env

FIXED_SIZE = "@fixed size"  # in the metadata, if the simulator cannot be made with one env


class OneOfBatch(gym.Env):
    """Follows one env of the batch in each episode. If there are more, it draws which, since they may differ."""

    def __init__(self, env: VectorEnv) -> None:
        self.batch = env
        self._copies = Copies(env)
        self._row = 0
        self.observation_space, self.action_space = env.single_observation_space, env.single_action_space
        self.metadata = {key: value for key, value in env.metadata.items() if key != "autoreset_mode"}
        if env.num_envs > 1:
            self.metadata[FIXED_SIZE] = env.num_envs
        self.render_mode = env.render_mode

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        size = self.batch.num_envs
        self._row = int(self.np_random.integers(size))
        self._copies.seeds = iter(() if seed is None else range(seed, seed + size))
        self._copies.reset()
        return self._own(self._copies.observation, self._copies.info)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        row = self._row
        answer = self._copies.step(stack(self.action_space, [action] * self.batch.num_envs))
        observation, info = self._own(answer.observation, answer.info)
        reward, terminated, truncated = (
            float(answer.reward[row]),
            bool(answer.terminated[row]),
            bool(answer.truncated[row]),
        )
        if not answer.done[row]:
            self._copies.resume()  # for the others
        return observation, reward, terminated, truncated, info

    def render(self) -> Any:
        frames: Any = self.batch.render()
        return None if frames is None else frames[self._row]

    def close(self) -> None:
        self.batch.close()

    def _own(self, observation: Any, info: Infos) -> tuple[Any, dict[str, Any]]:
        own = pick(self.observation_space, observation, self._row)
        return copy.deepcopy(own), dict(by_env(info, self.batch.num_envs)[self._row])
