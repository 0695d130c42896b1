"""This checkout's speed over an earlier commit's: `python -m benchmarks.regression COMMIT [PART...]`.

Each side builds a part's arms from its own `benchmarks/`, in a process of its own, and the two take turns on every arm.
A process and its seed make an arm a few per cent faster or slower, so the error is taken over several pairs of them.
It exits with 1 if an arm is slower by more than two standard errors.
The arms of `holding` are numbered: its groups are one env and 256, and its arms the two gates and the flat policy.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks.runs import shown

PARTS = {"throughput": "main", "pipeline": "main", "holding": "step_time"}  # and the function that times their arms
PEERS = ("Stable-Baselines3", "stock", "hand-written")  # whose code is the same on both sides
PAIRS, ROUNDS = 6, 7
# Stands in for `seconds_per_step`: names the arms, and times each one that is asked for until an empty line.
_SIDE = """
import importlib, json, os, sys, time
from benchmarks import arms, measure
arms._SHARED["seed"] = int(sys.argv[3])
answers = open(os.dup(1), "w", buffering=1)
os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
def serve(arms, rounds):
    print(json.dumps(list(arms)), file=answers)
    while line := input():
        start = time.perf_counter()
        print(arms[json.loads(line)]() / (time.perf_counter() - start), file=answers)
    return dict.fromkeys(arms, 1.0)
measure.seconds_per_step = serve
getattr(importlib.import_module(sys.argv[1]), sys.argv[2])()
"""


class Side:
    def __init__(self, root: Path, part: str, seed: int) -> None:
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        env = os.environ | threads | {"PYTHONPATH": os.pathsep.join([str(root), str(root / "envs")])}
        module = ".".join(next((root / "benchmarks").rglob(f"{part}.py")).relative_to(root).with_suffix("").parts)
        command, pipe = [sys.executable, "-Wignore", "-c", _SIDE, module, PARTS[part], str(seed)], subprocess.PIPE
        self.process = subprocess.Popen(command, cwd=root, env=env, stdin=pipe, stdout=pipe, text=True)

    def arms(self) -> list[str | int]:
        return json.loads(self.process.stdout.readline() or "[]")

    def speed(self, arm: str | int) -> float:
        print(json.dumps(arm), file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())

    def go_on(self) -> None:
        print(file=self.process.stdin, flush=True)


def one_pair(earlier: Path, part: str, seed: int) -> dict[str, float]:
    """Returns the median over the rounds of each arm's ratio. The first round warms up."""
    new, old = sides = Side(Path(__file__).parents[1], part, seed), Side(earlier, part, seed)
    found, group = defaultdict(list), 0
    while (names := [side.arms() for side in sides]) != [[], []]:
        shared = [arm for arm in names[0] if arm in names[1] and not any(peer in str(arm) for peer in PEERS)]
        for turn in range(ROUNDS + 1):
            for arm in shared:
                speeds = {side: side.speed(arm) for side in sides[:: (-1) ** turn]}
                found[arm if isinstance(arm, str) else f"group {group}, arm {arm}"].append(speeds[new] / speeds[old])
        for side in sides:
            side.go_on()
        group += 1
    if any(side.process.wait() for side in sides):
        sys.exit(f"The benchmark {part!r} failed.")
    return {arm: float(np.median(ratios[1:])) for arm, ratios in found.items()}


def main(commit: str, *parts: str) -> int:
    if unknown := [part for part in parts if part not in PARTS]:
        sys.exit(f"The part {unknown[0]!r} cannot be compared. Choose from {', '.join(PARTS)}.")
    bars = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for part in parts or PARTS:
            pairs = [one_pair(Path(folder), part, seed) for seed in range(PAIRS)]
            for arm in pairs[0]:
                ratios = [pair[arm] for pair in pairs]
                print(f"{shown(ratios, 3)}  {part}: {arm}", flush=True)
                bars.append(np.mean(ratios) + 2 * stats.sem(ratios) >= 1)
    return int(not all(bars))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
