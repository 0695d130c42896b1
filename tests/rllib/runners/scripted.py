"""A pipeline as a PPO user writes it, on an env whose episodes do not depend on the actions."""

import gymnasium as gym
import numpy as np
import tree
from gymnasium import spaces
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.callbacks.callbacks import RLlibCallback


class Corridor(gym.Env):
    """Episodes last `base` steps, plus a part that differs by env and episode once `ragged` is set."""

    def __init__(self, config=None):
        config = config or {}
        self.base, self.ragged, self.crash = config.get("base", 10), config.get("ragged"), config.get("crash")
        self.nested, self.index, self.episode, self.received = config.get("nested"), 0, 0, []
        self.observation_space = box = spaces.Box(-1e4, 1e4, (2,), np.float32)
        if self.nested:
            self.observation_space = spaces.Dict(where=box, parts=spaces.Tuple([spaces.Discrete(3), box]))
        self.action_space = spaces.Box(2, 6, (1,), np.float32) if config.get("box") else spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        assert options is None
        self.t, self.episode = 0, self.episode + 1
        self.length = self.base + (3 * self.index + 5 * self.episode) % 7 * bool(self.ragged)
        return self._observation(), {"first": True}

    def step(self, action):
        self.t += 1
        self.received.append(action)
        if self.crash == (self.episode, self.t) and not getattr(gym, "crashed", False):
            gym.crashed = True  # somewhere that outlives this env
            raise OSError("the simulator dropped out")
        over, cut = self.t == self.length, self.episode % 3 == 0
        info = {"cost": 2.0 * self.t, "deep": {"where": np.array([self.t, self.index])}}
        return self._observation(), 0.5 * self.t + self.index, over and not cut, over and cut, info

    def _observation(self):
        where = np.array([self.t, 100 + self.index + self.episode], np.float32)
        return {"where": where, "parts": (self.t % 3, -where)} if self.nested else where


def plain(value):
    return tree.map_structure(lambda leaf: np.round(np.asarray(leaf, float), 4).tolist(), value)


def describe(episode):
    """All that does not depend on the actions."""
    found = [len(episode), episode.t_started, episode.t, episode.is_reset, episode.is_numpy]
    if episode.is_reset:
        found += [bool(episode.is_terminated), bool(episode.is_truncated), float(episode.get_return())]
        found += plain([episode.get_observations(), episode.get_rewards(), list(episode.get_infos())])
        found += [np.shape(episode.get_actions()), dict(episode.custom_data)]
    return found


def note(runner, *entry):
    vars(runner).setdefault("notes", []).append(entry)


class Ends(RLlibCallback):
    def on_environment_created(self, *, env_runner, env, env_context, **kwargs):
        env.set_attr("index", list(range(env.num_envs)))
        note(env_runner, "env", env_context.worker_index, dict(env_context), sorted(kwargs))

    def on_episode_end(self, *, episode, prev_episode_chunks, env_runner, env_index, metrics_logger, **kwargs):
        note(env_runner, "end", env_index, describe(episode), list(map(describe, prev_episode_chunks)), sorted(kwargs))
        metrics_logger.log_value("mine", episode.get_infos(-1)["cost"] + episode.get_return(), reduce="mean")


class Everything(Ends):
    def on_episode_created(self, *, episode, env_runner, env_index, **kwargs):
        note(env_runner, "created", env_index, describe(episode), sorted(kwargs))

    def on_episode_start(self, *, episode, env_runner, env_index, **kwargs):
        episode.custom_data["steps"] = 0
        note(env_runner, "start", env_index, describe(episode), sorted(kwargs))

    def on_episode_step(self, *, episode, env_runner, env_index, env, metrics_logger, **kwargs):
        episode.custom_data["steps"] += 1
        note(env_runner, "step", env_index, describe(episode), env.get_attr("t"), sorted(kwargs))
        metrics_logger.log_value("calls", 1, reduce="sum")

    def on_sample_end(self, *, samples, env_runner, **kwargs):
        note(env_runner, "sample", list(map(describe, samples)), sorted(kwargs))


def pipeline(envs=3, runners=0, **env_config):
    config = PPOConfig().environment(Corridor, env_config=env_config).debugging(seed=0, log_sys_usage=False)
    config.env_runners(num_env_runners=runners, num_envs_per_env_runner=envs)
    config.rl_module(model_config={"fcnet_hiddens": [8]})
    return config.training(train_batch_size_per_learner=120, minibatch_size=60, num_epochs=1)
