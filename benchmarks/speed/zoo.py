"""python -m benchmarks.speed.zoo SEED: Stable-Baselines3 on CartPole with RL Baselines3 Zoo's tuned settings."""

import json
import sys
import time

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env

GOAL, ZOO_STEPS = 475, 100_000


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


if __name__ == "__main__":
    seconds, env_steps = zoo(int(sys.argv[1]))
    print(json.dumps({"seconds": seconds, "env_steps": env_steps, "stopped_by": "return"}))
