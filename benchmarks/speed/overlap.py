"""`overlap` on a simulator whose sampling takes as long as its update: the speed, and what each step teaches."""

import time
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats

from benchmarks.measure import held
from benchmarks.runs import shown
from coagent_rllib import architectures
from coagent_rllib.rllib import CoagentPPOConfig, start_local_ray

STEPS, ROUNDS, ITERATIONS = 60_000, 5, 8
SEEDS = range(205, 210)  # the usual ones led to the preset's shorter reuse under overlap


class SlowPendulum(gym.Wrapper):
    """Computes for `seconds` on each step."""

    def __init__(self, config: Any) -> None:
        super().__init__(gym.make("Pendulum-v1"))
        self._seconds = config["seconds"]

    def step(self, action: Any) -> Any:
        due = time.perf_counter() + self._seconds
        while time.perf_counter() < due:
            pass
        return self.env.step(action)


def _built(overlap: bool, seed: int, seconds: float = 0.0, width: int = 64) -> Any:
    config = CoagentPPOConfig().environment(SlowPendulum, env_config={"seconds": seconds})
    config.coagents(network=architectures.flat(), preset="auto", total_env_steps=STEPS, overlap=overlap)
    config.rl_module(model_config={"fcnet_hiddens": [width, width]})
    return config.env_runners(num_env_runners=1).debugging(seed=seed).build_algo()


def _phases(algorithm: Any) -> tuple[float, float]:
    """Returns the seconds of sampling and of learning, for each env step."""
    found = []
    for _ in range(ITERATIONS + 4):
        began = time.perf_counter()
        algorithm.train()
        whole = time.perf_counter() - began
        algorithm._collect()
        found.append((sampling := time.perf_counter() - began - whole, whole - sampling))
    return tuple(np.median(found[4:], axis=0) / algorithm.config.total_train_batch_size)


def speed() -> bool:
    probe = _built(False, 0, width=256)
    sampling, learning = _phases(probe)
    probe.stop()
    algorithms = {overlap: _built(overlap, 0, learning - sampling, width=256) for overlap in (False, True)}
    print("µs for an env step: {:.0f} sampling, {:.0f} learning".format(*1e6 * np.array(_phases(algorithms[False]))))

    def work(algorithm: Any) -> int:
        for _ in range(ITERATIONS):
            algorithm.train()
        return ITERATIONS * algorithm.config.total_train_batch_size

    def fairly(overlap: bool) -> float:
        algorithms[overlap].train()  # takes the batch that was sampled meanwhile, off the clock
        began = time.perf_counter()
        return work(algorithms[overlap]) / (time.perf_counter() - began)

    ratios = []
    for _ in range(ROUNDS):
        together = fairly(True)
        ratios.append(together / fairly(False))
    for algorithm in algorithms.values():
        algorithm.stop()
    return held("times the steps a second with overlap", float(np.median(ratios)), at_least=1.6)


def _returns(overlap: bool, seed: int) -> tuple[float, float]:
    """Returns the training return, as a mean over the whole run and at its end."""
    algorithm, curve, steps = _built(overlap, seed), [], 0
    while steps < STEPS:
        sampled = algorithm.train()["env_runners"]
        steps = sampled["num_env_steps_sampled_lifetime"]
        curve.append(sampled["episode_return_mean"])
    algorithm.stop()
    return float(np.nanmean(curve)), curve[-1]


def learning() -> bool:
    plain, together = (np.array([_returns(overlap, seed) for seed in SEEDS]) for overlap in (False, True))
    bars = []
    for column, name in enumerate(("over the run", "at its end")):
        print(f"return {name}: {shown(plain[:, column], 0)} in turns, {shown(together[:, column], 0)} with overlap")
        behind = stats.ttest_ind(plain[:, column], together[:, column]).statistic
        bars.append(held("standard errors by which overlap trails", behind, at_most=2.3))
    return all(bars)


def main() -> int:
    warnings.filterwarnings("ignore", "lr has fallen to 0")  # the timing goes on past the schedule
    start_local_ray()
    return int(not speed() & learning())
