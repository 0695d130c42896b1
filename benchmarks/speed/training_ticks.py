"""The ticks that an actor misses while it trains and writes a checkpoint every 5 s, beside an empty loop's."""

import tempfile
from pathlib import Path

from benchmarks.measure import held
from benchmarks.on_the_clock.runs import on_device
from coagent_rllib.engine.realtime.ticks import Ticks

RATES, SECONDS = (100, 500), 40


def main() -> int:
    bars = []
    for hz in RATES:
        empty = Ticks(hz)
        for _ in range(hz * SECONDS // 4):
            empty.begin()
            empty.end()
        with tempfile.TemporaryDirectory() as folder:
            device = {"name": "Pendulum-v1", "hz": hz}
            result, _ = on_device(Path(folder), device, "flat", hz * SECONDS, 0, checkpoint_every=5)
        ours, bare = 100 * result["missed_ticks"], 100 * empty.missed / empty.count
        print(f"missed at {hz} Hz: {bare:.2f}% when empty, and {ours:.2f}% in training")
        bars.append(held("percentage points of ticks missed beyond an empty loop's", ours - bare, at_most=0.5))
    return int(not all(bars))
