"""Train on a simulator of your own, with no tuning. Then save the policy, and use it without RLlib."""

from pathlib import Path

import gymnasium as gym
import numpy as np

from coagent_rllib import Coagent, CoagentPolicy, Every, Network, View
from coagent_rllib.rllib import CoagentPPOConfig


class Tank(gym.Env):
    """A pump must keep a tank at 500 litres while the demand drifts. The spaces are in the plant's own units."""

    observation_space = gym.spaces.Box(0, 1000, (2,))  # the level, and the demand in litres a step
    action_space = gym.spaces.Box(0, 100, (1,))

    def __init__(self, config=None):  # RLlib passes its env_config
        self.level = self.demand = self.steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = self.np_random.uniform(200, 800)
        self.demand = self.np_random.uniform(20, 80)
        self.steps = 0
        return np.float32([self.level, self.demand]), {}

    def step(self, action):
        self.level = np.clip(self.level + action[0] - self.demand, 0, 1000)
        self.demand = np.clip(self.demand + self.np_random.normal(), 20, 80)
        self.steps += 1
        return np.float32([self.level, self.demand]), -abs(self.level - 500) / 100, False, self.steps == 50, {}


# The demand is metered only on every tenth step, so a slow coagent sums it up for the pump.
NETWORK = Network(
    {"forecast": Coagent(["demand"], output=3, execute=Every(10)), "pump": Coagent(["level", "forecast"])},
    action="pump",
    views={"level": View(indices=[0]), "demand": View(indices=[1])},
)


def main(steps=50_000, out=Path("runs/tank")):
    config = CoagentPPOConfig().environment(Tank).debugging(seed=0)
    algo = config.coagents(network=NETWORK, preset="auto", total_env_steps=steps).build_algo()
    sampled = 0
    while sampled < steps:
        results = algo.train()["env_runners"]
        sampled = results["num_env_steps_sampled_lifetime"]
        print(f"{sampled:>7,.0f} steps: return {results['episode_return_mean']:.1f}")
    CoagentPolicy.from_algorithm(algo).save(out)
    algo.stop()

    policy, tank = CoagentPolicy.load(out), Tank()
    observation, _ = tank.reset(seed=1)
    policy.reset(seed=1)
    for _ in range(50):
        observation, *_ = tank.step(policy.act(observation, greedy=True))
    print(f"The level ends at {tank.level:.0f} litres.")
    return tank.level


if __name__ == "__main__":
    main()
