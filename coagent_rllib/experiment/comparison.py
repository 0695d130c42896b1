"""Trains every arm on the same seeds for the same env steps."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from coagent_rllib.errors import CoagentError, NonFiniteError
from coagent_rllib.experiment import comparison_report
from coagent_rllib.experiment.arms import Arm, arms_of
from coagent_rllib.experiment.experiment import LARGEST_SEED, Experiment
from coagent_rllib.experiment.folders import claimed, is_used
from coagent_rllib.experiment.interrupts import INTERRUPTS
from coagent_rllib.experiment.progress_log import read_curve
from coagent_rllib.experiment.run_folder import RunFolder
from coagent_rllib.experiment.stop import merit
from coagent_rllib.experiment.trainers import plan
from coagent_rllib.experiment.training import Watcher, train

_ARMS = "arms"
Runner = Callable[[Experiment, Path], comparison_report.Curve]


def compare(
    experiment: Experiment,
    baselines: Sequence[str],
    seeds: int,
    out: Path,
    address: str | None = None,
    watch: Watcher | None = None,
) -> dict[str, Any]:
    """Runs that `out` already holds are not repeated. An arm whose file has a search is tuned first."""
    if "env_steps" not in experiment.stop:
        raise CoagentError("compare gives every arm the same env steps. Set them: --set stop.env_steps=100_000.")
    budget, arms = int(experiment.stop["env_steps"]), arms_of(experiment, baselines)
    fixed, metric = {"stop": {"env_steps": budget}}, experiment.metric
    for arm in arms.values():  # a mistake in the last arm must not wait for the first to finish
        for candidate in _candidates(arm):
            plan(arm.experiment(candidate))
    if is_used(out) and not (out / _ARMS).is_dir():
        raise CoagentError(f"{out} holds files that are not a comparison's. Give --out a new or empty folder.")

    def run(one: Experiment, folder: Path) -> comparison_report.Curve:
        label, kept = folder.relative_to(out / _ARMS).as_posix(), RunFolder(folder)
        kept.open(one, resume=True, overwrite=False)
        if (kept.result() or {}).get("env_steps", 0) < budget:
            labelled: Watcher = lambda _, stop, figures: watch(label, stop, figures) if watch else None  # noqa: E731
            if train(one, folder, resume=True, address=address, watch=labelled)["stopped_by"] in INTERRUPTS:
                raise KeyboardInterrupt
        return read_curve(folder)

    curves, chosen = {}, {}
    with claimed(out):
        for name, arm in arms.items():
            home = out / _ARMS / name
            # A seed that no reported run has.
            chosen[name] = _tuned(arm, {**fixed, "seed": LARGEST_SEED - experiment.seed}, metric, home, run)
            curves[name] = {
                seed: run(arm.experiment({**chosen[name], **fixed, "seed": seed}), home / f"seed-{seed}")
                for seed in range(experiment.seed, experiment.seed + seeds)
            }
        trials = {name: len(_candidates(arm)) if arm.source.search else 0 for name, arm in arms.items()}
        return comparison_report.write(curves, chosen, trials, budget, metric, out)


def _candidates(arm: Arm) -> list[dict[str, Any]]:
    return arm.source.search.candidates(arm.source.seed) if arm.source.search else [{}]


def _tuned(arm: Arm, fixed: Mapping[str, Any], metric: str, home: Path, run: Runner) -> dict[str, Any]:
    """The candidate with the best mean over its whole curve, which is steadier than the last one."""
    if len(candidates := _candidates(arm)) == 1:
        return candidates[0]

    def score(index: int) -> float:
        try:
            curve = run(arm.experiment({**candidates[index], **fixed}), home / f"trial-{index}")
        except NonFiniteError:
            return -math.inf
        mean = comparison_report.scores(curve, fixed["stop"]["env_steps"])[f"mean_{metric}"]
        return -math.inf if math.isnan(mean) else merit(metric, mean)

    return candidates[max(range(len(candidates)), key=score)]
