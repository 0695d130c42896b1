"""What a robot's computer needs: a policy without torch that loads at once, and keeps 500 Hz while it records."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict

from benchmarks.measure import held
from coagent_rllib import CoagentPolicy, architectures
from coagent_rllib.engine.realtime.ticks import Ticks

HZ, TICKS, ROUNDS, CHUNK = 500, 1000, 10, 32
OBSERVATIONS = Dict(joints=Box(-1, 1, (14,)), frame=Box(0, 255, (480, 640, 3), np.uint8))
ACTIONS = Box(-1, 1, (7,))
_LOADING = """
import sys, time
began = time.perf_counter()
{}
seconds = time.perf_counter() - began
assert not {{"torch", "ray"}} & set(sys.modules)
print([seconds, next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line) / 1024])
"""


def plan(inputs: dict[str, Any]) -> np.ndarray:
    """Waits for 30 ms, as for a GPU."""
    time.sleep(0.03)
    return np.full((CHUNK, *ACTIONS.shape), inputs["frame"][0, 0, 0] / 255)


def _measured(code: str) -> np.ndarray:
    """Returns the median seconds and megabytes of a new interpreter that runs the code."""
    command = [sys.executable, "-c", _LOADING.format(code)]
    return np.median([json.loads(subprocess.check_output(command)) for _ in range(5)], axis=0)


def loading(folder: Path) -> bool:
    bare = _measured("import gymnasium")
    seconds, size = _measured(f"from coagent_rllib import CoagentPolicy; CoagentPolicy.load({str(folder)!r})")
    print(
        f"loading: {seconds / bare[0]:.2f} times the time of importing Gymnasium, and {size / bare[1]:.2f} its memory"
    )
    return held("seconds to import and load", seconds, at_most=0.5) & held("MB", size, at_most=80)


def missed_ticks(folder: Path) -> bool:
    empty = Ticks(HZ)
    seen = OBSERVATIONS.sample()  # noise, which is the hardest frame to compress
    with CoagentPolicy.load(folder).realtime(HZ, record=folder / "run.mcap") as running:
        for _ in range(ROUNDS):
            running.reset()
            for _ in range(TICKS):
                running.wait()
                running.act(seen)
            running.reset()
            time.sleep(0.3)  # until the worker and the writer rest
            empty.restart()
            for _ in range(TICKS):
                empty.begin()
                empty.end()
        ours = 100 * running.report()["missed_ticks"]
    bare = 100 * empty.missed / empty.count
    print(f"missed: {bare:.2f}% when empty, and {ours:.2f}% with a VGA frame and a recording")
    return held("percentage points of ticks missed beyond an empty loop's", ours - bare, at_most=0.5)


def main() -> int:
    network = architectures.residual(f"{__spec__.name}:plan", CHUNK, 20, inputs=["joints"], base_inputs=["frame"])
    with tempfile.TemporaryDirectory() as folder:
        CoagentPolicy.untrained(network, OBSERVATIONS, ACTIONS).save(folder)
        return int(not loading(Path(folder)) & missed_ticks(Path(folder)))
