"""CPU time to RL Baselines3 Zoo's published return: the preset, and Stable-Baselines3 with the Zoo's tuned settings.

Both step Python envs, and are evaluated greedily, off the clock, on the same starts. A run of ours that never gets
there counts as endless. One of theirs counts as if it had got there at its last step.
"""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.measure import held
from benchmarks.untuned.jobs import FRESH_SEEDS, side_by_side
from coagent_rllib.experiment.files.flags import from_flags
from coagent_rllib.experiment.runs.trainers import plan

SEEDS = FRESH_SEEDS[:2]


class Task(NamedTuple):
    goal: float  # from the Zoo's benchmark.md
    our_steps: int
    every: int  # env steps between evaluations
    episodes: int
    their_steps: int  # this and the rest are from the Zoo's hyperparams/ppo.yml
    envs: int
    settings: dict[str, Any]
    normalize: bool = False


TASKS = {
    "CartPole-v1": Task(
        *(500, 100_000, 4096, 10, 100_000, 8),
        {"n_steps": 32, "batch_size": 256, "gae_lambda": 0.8, "gamma": 0.98, "n_epochs": 20}
        | {"learning_rate": lambda left: 1e-3 * left, "clip_range": lambda left: 0.2 * left},
    ),
    "Pendulum-v1": Task(
        *(-172, 100_000, 4096, 40, 100_000, 4),
        {"n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3, "use_sde": True, "sde_sample_freq": 4},
    ),
    "MountainCarContinuous-v0": Task(
        *(88, 300_000, 2048, 10, 20_000, 1),
        {"n_steps": 8, "batch_size": 256, "gamma": 0.9999, "gae_lambda": 0.9, "learning_rate": 7.77e-5}
        | {"ent_coef": 0.00429, "clip_range": 0.1, "max_grad_norm": 5, "vf_coef": 0.19, "use_sde": True}
        | {"policy_kwargs": {"log_std_init": -3.29, "ortho_init": False}},
        normalize=True,
    ),
    "LunarLander-v3": Task(
        *(242, 300_000, 32_768, 16, 1_000_000, 16),
        {"n_steps": 1024, "gae_lambda": 0.98, "gamma": 0.999, "n_epochs": 4, "ent_coef": 0.01},
    ),
}


def greedy_return(name: str, act: Callable[[list[Any]], Sequence[Any]]) -> float:
    envs = [gym.make(name) for _ in range(TASKS[name].episodes)]
    running = {env: env.reset(seed=seed)[0] for seed, env in enumerate(envs)}
    total = 0.0
    while running:
        for env, action in zip(list(running), act(list(running.values())), strict=True):
            running[env], reward, terminated, truncated, _ = env.step(action)
            total += float(reward)
            if terminated or truncated:
                del running[env]
    return total / len(envs)


def ours(name: str, seed: int) -> tuple[float, int]:
    """Returns the CPU seconds and the env steps to the goal."""
    task = TASKS[name]
    flags = [f"stop.env_steps={task.our_steps}", "config.gym_env_vectorize_mode=sync"]
    seconds = 0.0
    steps = 0
    with closing(plan(from_flags(name, None, flags, seed)).start(None)) as trainer:
        for due in range(task.every, task.our_steps + task.every, task.every):
            start = time.process_time()
            while steps < min(due, task.our_steps):
                steps = trainer.iterate()[0]
            seconds += time.process_time() - start
            act = trainer.policy().act
            if greedy_return(name, lambda seen, act=act: [act(one, greedy=True) for one in seen]) >= task.goal:
                return seconds, steps
    return math.inf, steps


def theirs(name: str, seed: int) -> tuple[float, int]:
    from stable_baselines3 import PPO
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    task = TASKS[name]
    env = make_vec_env(name, task.envs, seed=seed)
    if task.normalize:
        env = VecNormalize(env, gamma=task.settings["gamma"])
    model = PPO("MlpPolicy", env, seed=seed, device="cpu", **task.settings)

    def act(seen: list[Any]) -> Any:
        rows = env.normalize_obs(np.array(seen)) if task.normalize else np.array(seen)
        return model.predict(rows, deterministic=True)[0]

    class UntilGoal(BaseCallback):
        reached = False
        evaluating = 0.0

        def _on_rollout_start(self) -> None:
            if self.num_timesteps and self.num_timesteps % task.every == 0:
                start = time.process_time()
                self.reached = greedy_return(name, act) >= task.goal
                self.evaluating += time.process_time() - start

        def _on_step(self) -> bool:
            return not self.reached

    callback = UntilGoal()
    start = time.process_time()
    model.learn(task.their_steps, callback, log_interval=None)
    return time.process_time() - start - callback.evaluating, model.num_timesteps


def _run(arm: Callable[[str, int], tuple[float, int]], name: str, seed: int) -> tuple[float, int]:
    return arm(name, seed)


def compare() -> bool:
    runs = side_by_side(_run, [(arm, name, seed) for name in TASKS for arm in (ours, theirs) for seed in SEEDS])
    ratios = []
    for name, task in TASKS.items():
        both = [[next(runs) for _ in SEEDS] for _ in (ours, theirs)]
        seconds = [statistics.fmean(run[0] for run in own) for own in both]
        ratios.append(seconds[0] / seconds[1])
        each = [", ".join(f"{run[0]:.1f} s / {run[1]:,} steps" for run in own) for own in both]
        print(f"{name} to {task.goal}: {ratios[-1]:.3f}. Ours {each[0]}. Theirs {each[1]}.", flush=True)
    return held("our CPU time / theirs, the median over the tasks", statistics.median(ratios), at_most=0.25)
