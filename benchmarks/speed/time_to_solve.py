"""Seconds until CartPole's mean return over 100 training episodes is 475: training alone, and the whole process."""

import json
import math
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.measure import held

SEEDS = range(600, 605)


def timed(module: str, *arguments: object) -> tuple[float, float, int]:
    """Seconds of training, seconds from the prompt to the exit, and env steps."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", module, *map(str, arguments)], capture_output=True, check=True)
    whole, run = time.perf_counter() - start, json.loads(done.stdout)
    return (run["seconds"], whole, run["env_steps"]) if run["stopped_by"] == "return" else (math.inf, math.inf, 0)


def ours(seed: int) -> tuple[float, float, int]:
    """On Python envs, as the peer has, and not on Gymnasium's native vector CartPole."""
    with tempfile.TemporaryDirectory() as out:
        flags = "--set", "config.gym_env_vectorize_mode=sync", "--seed", seed, "--out", out, "--json"
        return timed("coagent_rllib.cli", "train", "cartpole-option-critic", *flags)


def main() -> int:
    runs = [(ours(seed), timed("benchmarks.speed.zoo", seed)) for seed in SEEDS]
    medians = []
    for name, own in zip(("cartpole-option-critic", "Stable-Baselines3, Zoo"), zip(*runs, strict=True), strict=True):
        medians.append([statistics.median(column) for column in zip(*own, strict=True)])
        print(f"{name:24} medians: {medians[-1][0]:.1f} s of training, {medians[-1][1]:.1f} s in all")
        print("   ", ", ".join(f"{training:.1f} s / {whole:.1f} s / {steps:,} steps" for training, whole, steps in own))
    bars = [
        held("our training time / theirs", medians[0][0] / medians[1][0], at_most=0.25),
        held("our whole process / theirs", medians[0][1] / medians[1][1], at_most=0.3),
    ]
    return int(not all(bars))
