"""The preset with one of its parts taken out, on short tasks.

`python -m benchmarks.untuned.ablation PART...` takes only those.
"""

import sys
from itertools import islice

from benchmarks.runs import shown
from benchmarks.untuned.jobs import FRESH_SEEDS, on_env, side_by_side

# Each part, the setting that takes it out, and the task and env steps for which it is there.
PARTS = {
    "soap": ("optimizer={type: adam}", "InvertedDoublePendulum-v5", 60_000),
    "reuse": ("reuse_batches=1", "InvertedDoublePendulum-v5", 60_000),
    "novelty": ("novelty_bonus=0", "MountainCarContinuous-v0", 100_000),
    "limit": ("observation_limit=null", "HalfCheetah-v5", 100_000),
    "max_kl": ("max_kl=null", "HalfCheetah-v5", 100_000),
}
SEEDS = FRESH_SEEDS[:3]


def main(parts: list[str] | None = None) -> int:
    chosen = {part: PARTS[part] for part in parts or PARTS}
    arms = dict.fromkeys(
        (env, steps, *own) for setting, env, steps in chosen.values() for own in ((), (f"config.{setting}",))
    )
    outcomes = side_by_side(on_env, [(env, steps, seed, *own) for env, steps, *own in arms for seed in SEEDS])
    for env, steps, *own in arms:
        returns = [outcome.greedy for outcome in islice(outcomes, len(SEEDS))]
        print(f"{env} after {steps:,} steps, {own[0] if own else 'the preset'}: {shown(returns, 0)}", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
