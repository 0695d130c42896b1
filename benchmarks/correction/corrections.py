"""What a learned correction wins back of the return that a planner loses to its latency, with `preset: auto`.

`python -m benchmarks.correction.corrections TASK...` takes only those.
"""

import sys
import tempfile
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from coagent_envs import swing
from scipy import stats

from benchmarks.correction import balance
from benchmarks.measure import held
from benchmarks.runs import shown
from benchmarks.untuned.jobs import FRESH_SEEDS, side_by_side
from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.document import Document
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.evaluation import evaluate
from coagent_rllib.experiment.runs.opening import untrained
from coagent_rllib.experiment.runs.training import train
from coagent_rllib.experiment.studies.arms import arms_of

EPISODES = 32
# Alone, the fast policy either finds the swing or does not, so five seeds say little of its mean.
MORE_SEEDS = {("swing", None): range(200, 220)}


class Task(NamedTuple):
    env: str
    planner: str
    chunk: int
    scale: float
    late_inputs: list[str]  # what the planner also reads when it has a latency
    env_steps: int
    latencies: tuple[int, ...]


TASKS = {
    "swing": Task("coagent_envs/Swing-v0", "coagent_envs:SwingPlanner", swing.CHUNK, 1.0, [], 100_000, (2, 4, 8)),
    "balance": Task(
        f"{balance.__name__}:Balance-v0",
        f"{balance.__name__}:Planner",
        balance.CHUNK,
        0.3,
        ["base@age", "base@ahead"],
        200_000,
        (3, 4, 5),
    ),
}


def experiment_of(name: str, latency: Any, seed: int, **more: Any) -> Experiment:
    """With None for the latency, the network is the fast policy alone."""
    task = TASKS[name]
    network: Any = "flat"
    if latency is not None:
        network = {"architecture": "residual", "base": task.planner, "batched": True, "latency": latency}
        network |= {"chunk": task.chunk, "scale": task.scale, "base_inputs": ["obs", *task.late_inputs * bool(latency)]}
    data = {"env": task.env, "network": network, "seed": seed, "stop": {"env_steps": task.env_steps}}
    return Experiment.read(Document(data | more))


def greedy_return(name: str, latency: int | None, seed: int, learns: bool) -> float:
    experiment = experiment_of(name, latency, seed)
    if not learns:  # an untrained correction is the open loop
        policy, env = untrained(experiment)
        return evaluate(policy, EPISODES, seed, True, env)["return"]
    with tempfile.TemporaryDirectory() as folder:
        train(experiment, Path(folder))
        return evaluate(CoagentPolicy.load(folder), EPISODES, seed, greedy=True)["return"]


def measure(name: str) -> tuple[bool, bool]:
    """Returns whether the correction wins back enough, and whether it clearly beats the fast policy alone."""
    latencies = TASKS[name].latencies
    methods = [(0, False), (None, True), *((latency, learns) for latency in latencies for learns in (False, True))]
    seeds = {method: MORE_SEEDS.get((name, method[0]), FRESH_SEEDS) for method in methods}
    jobs = [(name, own, seed, learns) for own, learns in methods for seed in seeds[own, learns]]
    results = side_by_side(greedy_return, jobs)
    found = {method: np.array(list(islice(results, len(seeds[method])))) for method in methods}
    random = float(arms_of(experiment_of(name, None, 0), ["random"])["random"].curve(1, 64, 0)["return"][0])
    prompt, alone = found[0, False], found[None, True]
    print(f"{name}: random {random:.0f}, planner without latency {shown(prompt, 0)}, fast alone {shown(alone, 0)}")
    kept, won = {}, {}
    for latency in latencies:
        open_loop, corrected = found[latency, False], found[latency, True]
        kept[latency] = (open_loop.mean() - random) / (prompt.mean() - random)
        won[latency] = (corrected - open_loop).mean() / (prompt - open_loop).mean()
        print(
            f"  latency {latency}: open loop {shown(open_loop, 0)} ({kept[latency]:.0%} of the gain), corrected "
            f"{shown(corrected, 0)} ({won[latency]:.0%} won back)",
            flush=True,
        )
    halving = min(latency for latency in latencies if kept[latency] <= 0.5)
    beats = stats.ttest_ind(found[halving, True], alone, equal_var=False, alternative="greater").pvalue < 0.01
    return held(f"of the loss won back at a latency of {halving}", won[halving], at_least=0.8), beats


def main(names: list[str] | None = None) -> int:
    wins_back, beats = zip(*map(measure, names or TASKS), strict=True)
    return int(not (held("tasks on which it clearly beats the fast policy", sum(beats), at_least=1) and all(wins_back)))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
