"""A late MPC drops a pendulum, and a learned correction saves it. `make demo` runs this.

The planner gives 32 torques at a time. Its answer comes 4 steps (80 ms) late, and gusts have spoiled it by then.
"""

from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from coagent_rllib import CoagentPolicy, architectures
from coagent_rllib.rllib import CoagentPPOConfig

ENV, HZ = "coagent_envs/Swing-v0", 50


def network(latency):
    return architectures.residual("coagent_envs:SwingPlanner", chunk=32, latency=latency, batched=True, scale=1.0)


def train(steps):
    config = CoagentPPOConfig().environment(ENV).debugging(seed=0)
    algo = config.coagents(network=network(latency=4), preset="auto", total_env_steps=steps).build_algo()
    sampled = 0
    while sampled < steps:
        sampled = algo.train()["env_runners"]["num_env_steps_sampled_lifetime"]
        print(f"\rTraining the correction: {min(sampled, steps):,.0f} of {steps:,} steps", end="", flush=True)
    print()
    policy = CoagentPolicy.from_algorithm(algo)
    algo.stop()
    return policy


def play(policy, env, seed):
    """Returns one episode's return, and its angle from the top on each step, in degrees."""
    observation, _ = env.reset(seed=seed)
    policy.reset(seed)
    total, angles, over = 0.0, [], False
    while not over:
        observation, reward, _, over, _ = env.step(policy.act(observation, greedy=True))
        total += reward
        angles.append(abs(np.degrees(np.arctan2(observation[1], observation[0]))))
    return total, angles


def main(steps=200_000, episodes=10, out=Path("runs/demo")):
    env = gym.make(ENV)
    spaces = env.observation_space, env.action_space
    # An untrained correction adds exactly 0, which leaves the planner alone.
    policies = {
        "The planner, if it took no time": CoagentPolicy.untrained(network(latency=0), *spaces),
        "The planner, 80 ms late": CoagentPolicy.untrained(network(latency=4), *spaces),
        "The late planner with a learned correction": train(steps),
    }
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    means = []
    for (title, policy), axes in zip(policies.items(), figure.subplots(3, sharex=True, sharey=True), strict=True):
        returns, angles = zip(*(play(policy, env, seed) for seed in range(episodes)), strict=True)
        means.append(np.mean(returns))
        print(f"{title}: upright on {means[-1]:.0f} of 400 steps")
        axes.plot(np.arange(400) / HZ, np.transpose(angles), color="tab:blue", alpha=0.5, linewidth=1)
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_yticks([0, 180], ["upright", "hanging"])
        axes.set_ylim(190, -10)
    axes.set_xlabel(f"Seconds, in {episodes} episodes")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "demo.png")
    print(f"The picture is {out / 'demo.png'}")
    return means


if __name__ == "__main__":
    main()
