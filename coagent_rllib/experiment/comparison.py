"""Trains every arm on the same seeds for the same env steps."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from coagent_rllib.errors import CoagentError, NonFiniteError, warn
from coagent_rllib.experiment import comparison_report
from coagent_rllib.experiment.arms import REPEAT, Arm, arms_of
from coagent_rllib.experiment.comparison_report import Run
from coagent_rllib.experiment.experiment import LARGEST_SEED, Experiment
from coagent_rllib.experiment.folders import claimed, is_used
from coagent_rllib.experiment.interrupts import INTERRUPTS
from coagent_rllib.experiment.marks import Marks, read_marks
from coagent_rllib.experiment.progress_log import PROGRESS_FILE, read_curve
from coagent_rllib.experiment.run_folder import RunFolder
from coagent_rllib.experiment.stop import merit
from coagent_rllib.experiment.trainers import plan
from coagent_rllib.experiment.training import Watcher, train

_ARMS = "arms"
Runner = Callable[[Experiment, Path], Run]


def compare(
    experiment: Experiment,
    baselines: Sequence[str],
    seeds: int,
    episodes: int,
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

    def run(one: Experiment, folder: Path) -> Run:
        label, kept = folder.relative_to(out / _ARMS).as_posix(), RunFolder(folder)
        kept.open(one, resume=True, overwrite=False)
        if (kept.result() or {}).get("env_steps", 0) < budget:
            labelled: Watcher = lambda _, stop, figures: watch(label, stop, figures) if watch else None
            marks = Marks(one, folder, budget, episodes, LARGEST_SEED + 1 + one.seed)  # a seed that trains no run
            result = train(one, folder, resume=True, address=address, watch=labelled, examine=marks)
            if result["stopped_by"] in INTERRUPTS:
                raise KeyboardInterrupt
        return Run(read_curve(folder), read_marks(folder) if evaluated else None)

    runs, chosen, trials = {}, {}, {}
    with claimed(out):
        begun = [file.parent for file in (out / _ARMS).glob(f"*/*/{PROGRESS_FILE}")]
        begun = [folder for folder in begun if len(read_curve(folder)["env_steps"])]
        if not (evaluated := all(map(read_marks, begun))):
            warn(f"{out} holds runs that were not evaluated, so all are judged by their training episodes.")
        for name, arm in arms.items():
            home = out / _ARMS / name
            # A seed that no reported run has.
            chosen[name], trials[name] = _tuned(
                arm, {**fixed, "seed": LARGEST_SEED - experiment.seed}, metric, home, run
            )
            runs[name] = {
                seed: run(arm.experiment({**chosen[name], **fixed, "seed": seed}), home / f"seed-{seed}")
                for seed in range(experiment.seed, experiment.seed + seeds)
            }
        return comparison_report.write(runs, chosen, trials, budget, metric, out)


def _candidates(arm: Arm) -> list[dict[str, Any]]:
    return arm.source.search.candidates(arm.source.seed) if arm.source.search else [{}]


def _tuned(arm: Arm, fixed: Mapping[str, Any], metric: str, home: Path, run: Runner) -> tuple[dict[str, Any], int]:
    """Picks the candidate with the best mean over its curve, which is steadier than its end. Counts the trials too."""
    tried: list[tuple[float, dict[str, Any]]] = []

    def best_of(candidates: list[dict[str, Any]]) -> dict[str, Any]:
        for candidate in candidates:
            tried.append((score(candidate, home / f"trial-{len(tried)}"), candidate))
        return max(tried, key=lambda trial: trial[0])[1]

    def score(candidate: dict[str, Any], folder: Path) -> float:
        try:
            curve = run(arm.experiment({**candidate, **fixed}), folder).judged
        except NonFiniteError:
            return -math.inf
        mean = comparison_report.scores(curve, fixed["stop"]["env_steps"])[f"mean_{metric}"]
        return -math.inf if math.isnan(mean) else merit(metric, mean)

    candidates = _candidates(arm)
    if arm.baseline == REPEAT:  # first how long to repeat, at the middle candidate, and then the rest
        steps = best_of([{**candidates[len(candidates) // 2], REPEAT: steps} for steps in arm.repeats()])[REPEAT]
        candidates = [{**candidate, REPEAT: steps} for candidate in candidates]
    elif len(candidates) == 1:
        return candidates[0], int(arm.source.search is not None)
    best = best_of([candidate for candidate in candidates if candidate not in [known for _, known in tried]])
    _warn_of_edges(home.name, best, candidates)
    return best, len(tried)


def _warn_of_edges(arm: str, best: Mapping[str, Any], candidates: list[dict[str, Any]]) -> None:
    def size(rate: Any) -> float:
        return float(rate[0][1] if isinstance(rate, list) else rate)  # a schedule's first

    for key in (key for key in best if key.endswith(".lr")):
        sizes = {size(candidate[key]) for candidate in candidates}
        if len(sizes) > 1 and size(best[key]) in (min(sizes), max(sizes)):
            warn(f"the best {key} of {arm}, {size(best[key]):g}, lies at the edge of those tried. Widen the search.")
