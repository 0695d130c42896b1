"""Resident memory over a long run, and peak memory in training and evaluation on images."""

import multiprocessing
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import psutil

from benchmarks.arms import ONE_COAGENT, OPTION_CRITIC, iterations, ours
from benchmarks.measure import held
from coagent_rllib import CoagentPolicy, architectures
from coagent_rllib.experiment.runs.evaluation import evaluate

FRAME, BATCH, MIB = gym.spaces.Box(0, 255, (84, 84, 4), np.uint8), 2048, 2**20
TEAM = [f"camera{number}" for number in range(4)]


class Frames(gym.Env):
    """Shows noise, to one agent or to a team."""

    def __init__(self, team: bool = False, steps: int = 100) -> None:
        self._agents, self._steps, choice = TEAM if team else None, steps, gym.spaces.Discrete(4)
        self.observation_space = gym.spaces.Dict(dict.fromkeys(TEAM, FRAME)) if team else FRAME
        self.action_space = gym.spaces.Dict(dict.fromkeys(TEAM, choice)) if team else choice

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._left = self._steps
        return self._show()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self._left -= 1
        observation, info = self._show()
        return observation, 1.0, False, self._left == 0, info

    def _show(self) -> tuple[Any, dict[str, Any]]:
        frames = {
            agent: self.np_random.integers(256, size=FRAME.shape, dtype=np.uint8) for agent in self._agents or [""]
        }
        return (frames, {agent: {"acts": True} for agent in frames}) if self._agents else (frames[""], {})


gym.register("Frames-v0", Frames)
ENV = "benchmarks.speed.memory:Frames-v0"


def _peak_above_idle(work: Callable[[], Any]) -> int:
    idle = psutil.Process().memory_info().rss
    Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the peak so far
    work()
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return 1024 * int(peak.split()[1]) - idle


def training(team: bool, normalize: bool) -> int:
    sizes = {
        "num_envs_per_env_runner": 16,
        "train_batch_size_per_learner": BATCH,
        "minibatch_size": 256,
        "num_epochs": 1,
    }
    network = architectures.team(TEAM) if team else ONE_COAGENT
    algorithm = ours(network, ENV, env_config={"team": team}, normalize_observations=normalize, **sizes)
    return _peak_above_idle(iterations(algorithm, 2))


def evaluation(steps: int) -> int:
    with tempfile.TemporaryDirectory() as folder:
        CoagentPolicy.from_algorithm(
            ours(ONE_COAGENT, ENV, env_config={"steps": steps}, num_envs_per_env_runner=16)
        ).save(folder)
        policy = CoagentPolicy.load(folder)
    return _peak_above_idle(lambda: evaluate(policy, 16, 0))


def alone(measure: Callable[..., int], *arguments: Any) -> int:
    """Measures in a new process, whose allocator has no freed memory to draw on."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, arguments)


def images() -> list[bool]:
    bars = []
    for team, normalize in ((False, False), (False, True), (True, True)):
        peak, frames = alone(training, team, normalize), BATCH * np.prod(FRAME.shape) * (len(TEAM) if team else 1)
        who = f"{'a team of four' if team else 'one coagent'}{', normalised' * normalize}"
        bars.append(
            held(
                f"{who}: peak above idle, {peak / MIB:,.0f} MiB / frames, {frames / MIB:,.0f} MiB",
                peak / frames,
                at_most=6,
            )
        )
    short, long = alone(evaluation, 60), alone(evaluation, 600)
    return [
        *bars,
        held(f"evaluate: 600 steps, {long / MIB:.1f} MiB / 60 steps, {short / MIB:.1f} MiB", long / short, at_most=1.1),
    ]


def long_run() -> bool:
    work, steps, resident = iterations(ours(OPTION_CRITIC)), 0, []
    for mark in (1_000_000, 10_000_000):
        while steps < mark:
            steps += work()
        resident.append(psutil.Process().memory_info().rss / MIB)
        print(f"{resident[-1]:,.0f} MiB at step {steps:,}")
    return held("memory at 10M steps / at 1M", resident[1] / resident[0], at_most=1.05)


def main() -> int:
    return int(not all([*images(), long_run()]))
