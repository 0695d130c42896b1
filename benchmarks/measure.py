"""Interleaved timing, and the bars that ratios are held against."""

import statistics
import time
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

Key = TypeVar("Key", bound=Hashable)
Work = Callable[[], int]  # does some work, and returns how many env steps that was


def seconds_per_step(arms: Mapping[Key, Work], rounds: int) -> dict[Key, float]:
    """Medians. The arms take turns, so that a slow spell of the machine falls on all. The first round warms up."""
    found: dict[Key, list[float]] = {name: [] for name in arms}
    for _ in range(rounds + 1):
        for name, work in arms.items():
            start = time.perf_counter()
            steps = work()
            found[name].append((time.perf_counter() - start) / steps)
    return {name: statistics.median(times[1:]) for name, times in found.items()}


def held(what: str, ratio: float, *, at_least: float | None = None, at_most: float | None = None) -> bool:
    holds = (at_least is None or ratio >= at_least) and (at_most is None or ratio <= at_most)
    bar = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"{'ok    ' if holds else 'MISSED'} {ratio:8.3g}  {what} ({bar})", flush=True)
    return holds
