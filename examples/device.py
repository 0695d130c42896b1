"""Learn on a device that cannot pause. Exploration moves real hardware, so this bounds it in two ways."""

import time
from pathlib import Path

import gymnasium as gym
import numpy as np

from coagent_rllib import CoagentPolicy, architectures
from coagent_rllib.rllib import CoagentPPOConfig

HZ = 100


class Motor(gym.Env):
    """Stands in for your driver. Its speed follows the voltage by the wall clock, less a load, and should be 0.5."""

    observation_space = gym.spaces.Box(-2, 2, (1,))
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, config=None):
        self.voltage = self.speed = self.steps = 0.0
        self.read_at = time.monotonic()

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return self.read(), {}

    def step(self, action):
        observation = self.read()
        self.voltage = np.clip(action[0], -0.9, 0.9)  # a hard limit belongs here, where no policy can pass it
        self.steps += 1
        return observation, -abs(self.speed - 0.5), False, self.steps == HZ, {}

    def read(self):
        now = time.monotonic()
        self.speed += (self.voltage - 0.2 - self.speed) * (1 - np.exp(-50 * (now - self.read_at)))
        self.read_at = now
        return np.float32([self.speed])

    def close(self):
        self.voltage = 0.0  # any end of the run calls this, so make the device safe here


def controller(inputs):
    """The controller that you have today. It does not know the load."""
    return [0.5]


def main(seconds=30, out=Path("runs/motor")):
    network = architectures.residual(controller, scale=0.3)  # the correction stays within 0.3 of the controller
    config = CoagentPPOConfig().environment(Motor)
    algo = config.coagents(network=network, hz=HZ, preset="auto", total_env_steps=seconds * HZ).build_algo()
    try:
        sampled = 0
        while sampled < seconds * HZ:
            results = algo.train()["env_runners"]
            sampled = results["num_env_steps_sampled_lifetime"]
            print(f"return {results['episode_return_mean']:.1f}, {results['missed_ticks']:.1%} of the ticks missed")
        policy = CoagentPolicy.from_algorithm(algo)
    finally:
        algo.stop()  # the device is driven until this call, even between two iterations
    policy.save(out)
    voltage = policy.act(np.float32([0.5]), greedy=True).item()
    print(f"At the goal it now applies {voltage:.2f}. The controller applies 0.5, and the load needs 0.7.")
    return voltage


if __name__ == "__main__":
    main()
