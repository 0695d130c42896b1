"""Resident memory over a long run."""

import psutil

from benchmarks.arms import OPTION_CRITIC, iterations, ours
from benchmarks.measure import held


def main() -> int:
    work, steps, resident = iterations(ours(OPTION_CRITIC)), 0, []
    for mark in (1_000_000, 10_000_000):
        while steps < mark:
            steps += work()
        resident.append(psutil.Process().memory_info().rss / 2**20)
        print(f"{resident[-1]:,.0f} MiB at step {steps:,}")
    return int(not held("memory at 10M steps / at 1M", resident[1] / resident[0], at_most=1.05))
