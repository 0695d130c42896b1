"""Standard cooperative tasks: the team against stock IPPO and MAPPO on a short budget, and alone on a full one.

`python -m benchmarks.learning.teams TASK...` takes only those. `--short` or `--full` takes only that half.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.runs import HAND_TUNED, evaluated, shown
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.studies.comparison import compare

SEEDS, SHORT_STEPS, RATES = range(100, 103), 20_000, [1e-3, 4e-3]
_PARTICLES = "network={architecture: team, shared: alike}", "stop={env_steps: 200_000}"
_PARTICLES += ("config.lr=[[0, 2e-3], [100_000, 2e-3], [200_000, 0]]",)
# The tuned config whose settings a task takes, and the changes to it.
TASKS = {
    "foraging": ("foraging-coop", (HAND_TUNED,)),
    "foraging-2s": ("foraging-coop", (HAND_TUNED, "env=lbforaging:Foraging-2s-8x8-2p-2f-coop-v3")),
    "spread": ("simple-spread", _PARTICLES),
    "speaker_listener": ("simple-spread", (*_PARTICLES, "env=pettingzoo/mpe2.simple_speaker_listener_v4")),
    "reference": ("simple-spread", (*_PARTICLES, "env=pettingzoo/mpe2.simple_reference_v3")),
}


def short(task: str) -> None:
    name, changes = TASKS[task]
    equal = f"stop={{env_steps: {SHORT_STEPS}}}", f"search={{space: {{config.lr: {RATES}}}}}"
    clocks: dict[str, list[tuple[float, float]]] = {}

    def note(run: str, *_: object) -> None:
        if "/seed-" in run:
            clocks.setdefault(run.partition("/")[0], []).append((time.process_time(), time.monotonic()))

    with tempfile.TemporaryDirectory() as folder:
        experiment = Experiment.load(name, [*changes, *equal], SEEDS[0])
        report = compare(experiment, ["ippo", "mappo"], len(SEEDS), 64, Path(folder), watch=note)
    for arm, found in report["arms"].items():
        cpu, wall = np.ptp(clocks[arm], axis=0)  # on a busy machine, a run has only a share of a core
        print(
            f"{task}, {SHORT_STEPS:,} env steps, {'team' if arm == name else arm}: {shown(found['returns'], 3)} "
            f"in {found['seconds']['estimate'] * cpu / wall:.1f} CPU s, with {found['chosen']}",
            flush=True,
        )


def full(task: str) -> None:
    (name, changes), start = TASKS[task], time.process_time()
    returns = [evaluated(name, seed, *changes, env_steps=16_000).result for seed in SEEDS]
    seconds = (time.process_time() - start) / len(SEEDS)
    print(f"{task}, in full: {shown(returns, 3)} in {seconds:.0f} CPU s; by seed {np.round(returns, 3)}", flush=True)


def main(arguments: list[str] | None = None) -> int:
    given = arguments or []
    for task in [task for task in given if not task.startswith("--")] or TASKS:
        for half in [half for half in (short, full) if f"--{half.__name__}" in given] or (short, full):
            half(task)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
