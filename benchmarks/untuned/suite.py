"""`coagent train --env ID` on standard tasks, on seeds that the preset was not tuned on.

`python -m benchmarks.untuned.suite PART...` takes only some of `tasks`, `held-out` and `zoo`. `long` is the tasks of a
million steps alone.
"""

import sys
from collections.abc import Collection
from itertools import islice

import numpy as np

from benchmarks.measure import held
from benchmarks.runs import shown
from benchmarks.untuned import against_zoo
from benchmarks.untuned.jobs import FRESH_SEEDS, on_env, side_by_side

# Env steps, and the mean greedy return to reach. From Hopper on, that is a published result of PPO at a million steps.
TASKS = {
    "CartPole-v1": (100_000, 490),
    "Pendulum-v1": (100_000, -175),
    "Acrobot-v1": (100_000, -90),
    "InvertedDoublePendulum-v5": (100_000, 8500),
    "LunarLander-v3": (300_000, 250),
    "MountainCarContinuous-v0": (300_000, 85),
    "Hopper-v5": (500_000, 2609),
    "HalfCheetah-v5": (500_000, 5784),
    "Walker2d-v5": (1_000_000, 3589),
    "Ant-v5": (1_000_000, 3258),
    "Swimmer-v5": (1_000_000, 282),
}
LONG = [env for env, (steps, _) in TASKS.items() if steps == 1_000_000]
# No choice of the preset may rest on these.
HELD_OUT = {"FrozenLake8x8-v1": 200_000, "Taxi-v3": 200_000, "Blackjack-v1": 50_000, "Reacher-v5": 100_000}


def tasks(chosen: Collection[str] = TASKS) -> bool:
    # The preset's choices for short time limits and for long runs were made after a look at the usual seeds.
    seeds = {env: range(205, 208) if env in LONG else FRESH_SEEDS for env in TASKS}
    seeds |= dict.fromkeys(("Pendulum-v1", "Swimmer-v5"), range(210, 215))
    outcomes = side_by_side(on_env, [(env, TASKS[env][0], seed) for env in chosen for seed in seeds[env]])
    bars = []
    diagnosed = 0
    for env in chosen:
        steps, goal = TASKS[env]
        own = list(islice(outcomes, len(seeds[env])))
        returns = [outcome.greedy for outcome in own]
        each = ", ".join(f"{value:.4g}" for value in returns)
        bars.append(held(f"{env} after {steps:,} steps: {shown(returns, 1)}; {each}", np.mean(returns), at_least=goal))
        for outcome in own:
            if outcome.diagnosis and outcome.greedy >= goal:
                diagnosed += 1
                print("   ", *outcome.diagnosis)
    return all([*bars, held("good runs with a diagnosis", diagnosed, at_most=0)])


def held_out() -> bool:
    seeds, presets = FRESH_SEEDS[:3], ("auto", "classic")
    jobs = [(env, HELD_OUT[env], seed, f"config.preset={p}") for env in HELD_OUT for p in presets for seed in seeds]
    outcomes = side_by_side(on_env, jobs)
    for env, steps in HELD_OUT.items():
        found = [f"{preset} {shown([one.greedy for one in islice(outcomes, len(seeds))])}" for preset in presets]
        print(f"{env} after {steps:,} steps: {', '.join(found)}", flush=True)
    return True


def main(parts: list[str] | None = None) -> int:
    known = {"tasks": tasks, "long": lambda: tasks(LONG), "held-out": held_out, "zoo": against_zoo.compare}
    results = [known[part]() for part in parts or ("tasks", "held-out", "zoo")]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
