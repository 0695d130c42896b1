"""What remote runners gain, what they send, and when the learner becomes the limit."""

import pickle
import time
from typing import Any

import gymnasium as gym

from benchmarks.arms import BATCH, ENV, OPTION_CRITIC, ours
from benchmarks.measure import held, seconds_per_step

STEP_SECONDS = 0.0005


class Slow(gym.Wrapper):
    """Computes for half a millisecond in each step. Sleeping would need no second core."""

    def __init__(self, config: Any = None) -> None:
        super().__init__(gym.make(ENV))

    def step(self, action: Any) -> Any:
        end = time.thread_time() + STEP_SECONDS
        while time.thread_time() < end:
            pass
        return self.env.step(action)


def sampling(algorithm: Any) -> Any:
    return lambda: sum(rollout.env_steps() for rollout in algorithm._collect())


def main() -> int:
    remote = {count: ours(OPTION_CRITIC, Slow, num_env_runners=count, num_envs_per_env_runner=16) for count in (1, 2)}
    cost = seconds_per_step({count: sampling(algorithm) for count, algorithm in remote.items()}, rounds=5)
    print(f"Sampling a slow env: {1 / cost[1]:,.0f} steps/s with one remote runner, {1 / cost[2]:,.0f} with two")
    for algorithm in remote.values():
        algorithm.stop()

    local = ours(OPTION_CRITIC)
    local.train()
    batch, weights = local._collect(), local.env_runner.get_state()
    up, down = len(pickle.dumps(batch)), len(pickle.dumps(weights))
    print(f"An iteration of {BATCH:,} steps: {up:,} bytes of rollouts, and {down:,} of weights for each runner")

    def sample() -> int:
        batch[:] = local._collect()  # a new one each round: the learner drops what older weights drew
        return sum(rollout.env_steps() for rollout in batch)

    def learn() -> int:
        return local._learn(batch)[0]["__all_modules__"]["num_env_steps_trained"].peek()

    parts = seconds_per_step({"sample": sample, "learn": learn}, rounds=15)
    print(
        f"µs for an env step: sampling native CartPole {1e6 * parts['sample']:.1f}, learning {1e6 * parts['learn']:.1f}"
    )
    print(f"On the slow env, learning takes as long as sampling at {cost[1] / parts['learn']:.0f} runners")
    return int(not held("two remote runners / one", cost[1] / cost[2], at_least=1.5))
