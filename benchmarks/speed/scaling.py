"""How the time of an env step, training included, grows with the size of the problem."""

import tracemalloc
from collections.abc import Callable, Sequence
from typing import Any

from benchmarks.arms import OPTION_CRITIC, iterations, ours
from benchmarks.measure import held, seconds_per_step
from coagent_rllib import Coagent, Network, architectures

SLACK = 1.25  # for timing noise and caches, on a bar that means "linear"
SMALL = {"train_batch_size_per_learner": 1024, "num_epochs": 2}


def chain(length: int) -> Network:
    names = [f"link{index}" for index in range(length)]
    links = {name: Coagent([before], 2, model="linear") for before, name in zip(["obs", *names], names, strict=False)}
    return Network({**links, "act": Coagent([names[-1]], model="linear")}, "act")


def with_units(units: int) -> Any:
    return ours(architectures.stochastic_mlp([units]), normalize_observations=True)


def with_envs(envs: int) -> Any:
    return ours(OPTION_CRITIC, num_envs_per_env_runner=envs, train_batch_size_per_learner=32 * envs)


def with_episodes_of(steps: int) -> Any:
    settings = {
        "env_config": {"max_episode_steps": steps},
        "num_envs_per_env_runner": 4,
        "batch_mode": "complete_episodes",
    }
    return ours(OPTION_CRITIC, "Pendulum-v1", train_batch_size_per_learner=4 * steps, **settings)


def growth(what: str, build: Callable[[int], Any], sizes: Sequence[int], rounds: int = 5) -> float:
    """The time of an env step at the last size, over that at the first."""
    built = {size: build(size) for size in sizes}
    cost = seconds_per_step({size: iterations(algorithm) for size, algorithm in built.items()}, rounds)
    print(f"µs for an env step, by {what}:", ", ".join(f"{size:,}: {1e6 * cost[size]:,.1f}" for size in sizes))
    for algorithm in built.values():
        algorithm.stop()
    return cost[sizes[-1]] / cost[sizes[0]]


def memory_growth(what: str, build: Callable[[int], Any], sizes: Sequence[int]) -> float:
    """The same for the peak of Python's and NumPy's allocations, over building and one iteration."""
    peaks = []
    for size in sizes:
        tracemalloc.start()
        (algorithm := build(size)).train()
        peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()
        algorithm.stop()
    print(f"peak MiB, by {what}:", ", ".join(f"{size:,}: {peak:,.0f}" for size, peak in zip(sizes, peaks, strict=True)))
    return peaks[-1] / peaks[0]


def main() -> int:
    def linked(length: int) -> Any:
        return ours(chain(length), **SMALL)

    def crowded(units: int) -> Any:
        return ours(architectures.stochastic_mlp([units]), **SMALL)

    linear = 10 * SLACK
    bars = [
        held("1,024 units / 32", growth("units", with_units, (32, 1024), 9), at_most=10),
        held("10,000 units / 1,000", growth("units", crowded, (1000, 10_000)), at_most=linear),
        held("1,000 coagents / 100", growth("coagents", linked, (100, 1000), 3), at_most=linear),
        held("a step with 1,024 envs / with 64", growth("envs", with_envs, (64, 1024)), at_most=SLACK),
        held("a step in episodes of 2,000 / 200", growth("length", with_episodes_of, (200, 2000)), at_most=SLACK),
        held("memory of 10,000 units / 1,000", memory_growth("units", crowded, (1000, 10_000)), at_most=linear),
        held("memory of 1,000 coagents / 100", memory_growth("coagents", linked, (100, 1000)), at_most=linear),
    ]
    return int(not all(bars))
