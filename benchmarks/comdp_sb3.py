"""Stable-Baselines3's PPO, unchanged, trains one coagent through its CoMDP.

An option-critic network on a 5×5 grid has four fixed options, each of which mostly walks one way, and
ends an option with probability 1/2 on each step. Only the coagent that picks the options learns.
"""

import sys
import time

import coagent_envs  # noqa: F401 (registers the gridworld)
import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from coagent_rllib import Coagent, Network, When, comdp, exact_gradient

SIZE, OPTIONS = 5, 4
TRAINING_STEPS, EPISODES = 6_144, 200
BAR = 3  # standard errors

NETWORK = Network(
    {
        "terminate": Coagent(["obs", "option@prev"], 2, model="tabular"),
        "option": Coagent(["obs"], OPTIONS, When("terminate"), execute_first=True, model="tabular"),
        "act": Coagent(["option"], model={"kind": "tabular", "logits": 3 * np.eye(OPTIONS)}),
    },
    action="act",
)


def grid() -> gym.Env:
    return gym.make("coagent_envs/Gridworld-v0", rows=SIZE, columns=SIZE)


def report(label: str, model: PPO) -> tuple[float, float]:
    """Prints and returns the mean return in the CoMDP and its standard error, beside the whole network's J."""
    env, returns = comdp(grid(), NETWORK, "option"), np.zeros(EPISODES)
    for episode in range(EPISODES):
        observation, _ = env.reset(seed=1 if episode == 0 else None)
        done = False
        while not done:
            observation, reward, terminated, truncated, _ = env.step(model.predict(observation)[0])
            returns[episode] += reward
            done = terminated or truncated
    mean, stderr = returns.mean(), returns.std(ddof=1) / np.sqrt(EPISODES)
    # The observations are one-hot, so PPO's policy on the identity matrix is the coagent's table.
    with torch.no_grad():
        logits = model.policy.get_distribution(torch.eye(SIZE * SIZE)).distribution.logits.numpy()
    exact = exact_gradient(grid(), NETWORK, 1.0, {"option": logits}).value
    print(f"{label:6} return {mean:7.2f} ± {stderr:.2f}   exact J of the network, without the time limit: {exact:.2f}")
    return mean, stderr


def main() -> int:
    torch.set_num_threads(1)
    started = time.process_time()
    model = PPO("MlpPolicy", comdp(grid(), NETWORK, "option"), n_steps=1024, gamma=1.0, seed=0, device="cpu")
    before, before_error = report("before", model)
    model.learn(TRAINING_STEPS)
    after, after_error = report("after", model)
    gain = (after - before) / np.hypot(before_error, after_error)
    print(
        f"{TRAINING_STEPS:,} executions of training changed the return by {gain:+.1f} standard errors "
        f"(needed: +{BAR}), in {time.process_time() - started:.0f} s of CPU time."
    )
    return 0 if gain > BAR else 1


if __name__ == "__main__":
    sys.exit(main())
