"""Seconds until CartPole's mean return over 100 training episodes is 475, without start-up."""

import math
import statistics
import time

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env

from benchmarks.measure import held
from benchmarks.runs import trained

GOAL, SEEDS, ZOO_STEPS = 475, range(600, 605), 100_000


def ours(seed: int) -> tuple[float, int]:
    with trained("cartpole-option-critic", seed) as run:
        return run["seconds"] if run["stopped_by"] == "return" else math.inf, run["env_steps"]


class UntilSolved(BaseCallback):
    solved = False

    def _on_rollout_start(self) -> None:
        recent = [episode["r"] for episode in self.model.ep_info_buffer]
        self.solved = len(recent) == 100 and np.mean(recent) >= GOAL

    def _on_step(self) -> bool:
        return not self.solved


def zoo(seed: int) -> tuple[float, int]:
    """RL Baselines3 Zoo's tuned settings. A run that has not got there at their 100,000 steps counts as if it had."""
    model = PPO(
        "MlpPolicy",
        make_vec_env("CartPole-v1", 8, seed=seed),
        n_steps=32,
        batch_size=256,
        n_epochs=20,
        gamma=0.98,
        gae_lambda=0.8,
        learning_rate=lambda left: 1e-3 * left,
        clip_range=lambda left: 0.2 * left,
        seed=seed,
        device="cpu",
    )
    start = time.perf_counter()
    model.learn(ZOO_STEPS, UntilSolved(), log_interval=None)
    return time.perf_counter() - start, model.num_timesteps


def main() -> int:
    runs = [(ours(seed), zoo(seed)) for seed in SEEDS]
    medians = []
    for name, own in zip(("cartpole-option-critic", "Stable-Baselines3, Zoo"), zip(*runs, strict=True), strict=True):
        medians.append(statistics.median(seconds for seconds, _ in own))
        print(f"{name:24} median {medians[-1]:5.1f} s:", ", ".join(f"{t:.1f} s / {n:,} steps" for t, n in own))
    return int(not held("our time / theirs", medians[0] / medians[1], at_most=0.25))
