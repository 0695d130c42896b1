"""Pendulum from nothing at 100 Hz, with one policy and with a slow and a fast learner, beside Stable-Baselines3's SAC.

`python -m benchmarks.on_the_clock.from_nothing PART...` takes only some of `flat`, `slow` and `sac`.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats

from benchmarks.measure import held
from benchmarks.on_the_clock.runs import on_device
from benchmarks.runs import shown
from benchmarks.untuned.jobs import side_by_side
from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.flags import from_flags
from coagent_rllib.experiment.runs.evaluation import evaluate
from coagent_rllib.experiment.runs.opening import untrained
from coagent_rllib.experiment.runs.trained_env import TrainedEnv

ENV, HZ, STEPS, GOAL, EPISODES = "Pendulum-v1", 100, 15_000, -200, 100
SEEDS = range(205, 210)  # the usual ones led to the preset's bound_penalty
# Only the slow coagent sees the angle, so the task cannot be learned without it.
SLOW_AND_FAST = {
    "coagents": {
        "plan": {
            "inputs": ["obs", "plan@prev"],
            "output": {"kind": "box", "low": -2, "high": 2, "shape": [1]},
            "latency": 1,
        },
        "act": {"inputs": ["speed", "plan"], "adds_to": "plan", "scale": 0.25},
    },
    "action": "act",
    "views": {"speed": {"indices": [2]}},
}


def trained(network: Any, seed: int) -> tuple[float, np.ndarray, dict[str, Any]]:
    """Returns the last policy's greedy return in the simulator, the training episodes' returns, and the result."""
    simulator: TrainedEnv = untrained(from_flags(ENV, None))[1]
    with tempfile.TemporaryDirectory() as folder:
        result, returns = on_device(Path(folder), {"name": ENV, "hz": HZ}, network, STEPS, seed)
        greedy = evaluate(CoagentPolicy.load(result["out"]), EPISODES, seed, True, simulator)["return"]
    return greedy, returns, result


def _all_seeds(name: str, network: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns each seed's greedy return, and its gain from the first ten training episodes to the last ten."""
    greedy, returns, results = zip(*side_by_side(trained, [(network, seed) for seed in SEEDS], len(SEEDS)), strict=True)
    first, last = (np.array([own[part].mean() for own in returns]) for part in (slice(10), slice(-10, None)))
    print(f"{name}: greedy {shown(greedy, 0)} {np.round(greedy)}")
    print(f"  the first ten training episodes {shown(first, 0)}, and the last ten {shown(last, 0)}")
    for key in ("env_steps", "missed_ticks", "policy_lag"):
        print(f"  {key}: at most {max(result[key] for result in results):.5g}", flush=True)
    return np.array(greedy), last - first


def flat() -> bool:
    return held(f"greedy return after {STEPS:,} steps", _all_seeds("flat", "flat")[0].mean(), at_least=GOAL)


def slow() -> bool:
    gains = _all_seeds("slow and fast", SLOW_AND_FAST)[1]
    return held("standard errors by which the return rose", gains.mean() / stats.sem(gains), at_least=3)


def _greedy(act: Callable[[np.ndarray], np.ndarray], seed: int) -> float:
    envs = gym.make_vec(ENV, EPISODES, vectorization_mode="sync")
    observations, total = envs.reset(seed=seed)[0], 0.0
    for _ in range(200):
        observations, rewards, *_ = envs.step(act(observations))
        total += rewards.mean()
    return total


def sac_run(seed: int) -> tuple[float, np.ndarray]:
    """Returns the env steps to the goal, and the seconds between two steps. SAC's simulator waits for it."""
    from stable_baselines3 import SAC

    times: list[float] = []

    def noted(action: np.ndarray) -> np.ndarray:
        times.append(time.thread_time())  # which leaves out the waits for a core
        return action

    model = SAC("MlpPolicy", gym.wrappers.TransformAction(gym.make(ENV), noted, None), 1e-3, seed=seed)  # as the Zoo
    pauses = []
    for steps in range(1000, STEPS + 1, 1000):
        times.clear()
        model.learn(1000, reset_num_timesteps=False)
        pauses.append(np.diff(times))
        if _greedy(lambda seen: model.predict(seen, deterministic=True)[0], seed) >= GOAL:
            return steps, np.concatenate(pauses)
    return np.inf, np.concatenate(pauses)


def sac() -> bool:
    steps, pauses = zip(*side_by_side(sac_run, [(seed,) for seed in SEEDS]), strict=True)
    every = 1000 * np.concatenate(pauses)
    print(
        f"SAC reaches {GOAL} after {steps} steps. It computes for {np.median(every):.1f} ms between two steps, at most "
        f"{every.max():.0f} ms, and for over a period on {np.mean(every > 1000 / HZ):.0%} of them."
    )
    return True


def main(parts: list[str] | None = None) -> int:
    known = {"flat": flat, "slow": slow, "sac": sac}
    results = [known[part]() for part in parts or known]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
