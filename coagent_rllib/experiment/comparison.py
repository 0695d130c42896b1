"""Trains every arm on the same seeds for the same env steps."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from coagent_rllib.errors import CoagentError, warn
from coagent_rllib.experiment import comparison_report, fairness
from coagent_rllib.experiment.arms import REPEAT, Arm, arms_of
from coagent_rllib.experiment.comparison_report import Run
from coagent_rllib.experiment.comparison_runs import Job, Runner, steps_left
from coagent_rllib.experiment.experiment import LARGEST_SEED, Experiment
from coagent_rllib.experiment.folders import claim_free, claimed, is_used, writing
from coagent_rllib.experiment.interrupts import Interrupts
from coagent_rllib.experiment.marks import EVALUATION_FILE, read_marks
from coagent_rllib.experiment.progress_log import PROGRESS_FILE, read_curve
from coagent_rllib.experiment.stop import merit
from coagent_rllib.experiment.trainers import plan
from coagent_rllib.experiment.training import Watcher
from coagent_rllib.experiment.workload import forecast

_ARMS = "arms"
Scorer = Callable[[list[Job]], list[float]]


def compare(
    experiment: Experiment,
    baselines: Sequence[str],
    seeds: int,
    episodes: int,
    out: Path | None,
    address: str | None = None,
    watch: Watcher | None = None,
    *,
    jobs: int = 1,
    interrupts: Interrupts | None = None,
    tell: Callable[[str], None] = lambda message: None,
) -> dict[str, Any]:
    """Runs that `out` already holds are not repeated. An arm whose file has a search is tuned first."""
    if "env_steps" not in experiment.stop:
        raise CoagentError("compare gives every arm the same env steps. Set them: --set stop.env_steps=100_000.")
    budget, arms = int(experiment.stop["env_steps"]), arms_of(experiment, baselines)
    fixed, metric = {"stop": {"env_steps": budget}}, experiment.metric
    numbers = range(experiment.seed, experiment.seed + seeds)
    # A mistake in the last arm, or in the last seed, must not wait for the first to finish.
    last = {"seed": numbers[-1]}
    configs = [plan(arm.experiment(one | last)).rllib for arm in arms.values() for one in _candidates(arm)]
    fairness.warn_of_other_tasks(fairness.other_tasks({name: [arm.experiment({})] for name, arm in arms.items()}))

    def read(folder: Path) -> Run:
        return Run(read_curve(folder), read_marks(folder) if evaluated else None)

    def scores(trials: list[Job]) -> list[float]:
        diverged = runner.run(trials)
        return [-math.inf if job.folder in diverged else _score(read(job.folder), budget, metric) for job in trials]

    with ExitStack() as stack:
        out = _claim(out, f"{experiment.name}-compare", stack)
        with writing(out):
            (out / _ARMS).mkdir(exist_ok=True)
        evaluated = _all_evaluated(out)
        episodes = fairness.same_episodes(out, episodes, begun=any((out / _ARMS).glob(f"*/*/{EVALUATION_FILE}")))
        folders = {name: {seed: out / _ARMS / name / f"seed-{seed}" for seed in numbers} for name in arms}
        tried = [out / _ARMS / name / f"trial-{n}" for name, arm in arms.items() for n in range(_trial_count(arm))]
        everything = tried + [folder for own in folders.values() for folder in own.values()]
        left = [steps for folder in everything if (steps := steps_left(folder, budget))]
        if (jobs := min(jobs, len(left))) > 1:
            from coagent_rllib.rllib.drivers.jobs import reserve_jobs

            jobs = reserve_jobs(jobs, configs, address)
        if left:
            tell(forecast(experiment, len(left), sum(left), episodes, jobs))
        runner = Runner(out / _ARMS, budget, episodes, sum(left), interrupts or Interrupts(), address, jobs, watch)
        chosen, trials, waiting = {}, {}, list[Job]()
        for name, arm in arms.items():
            unreported = {**fixed, "seed": LARGEST_SEED - experiment.seed}  # a seed that no reported run has
            chosen[name], trials[name] = _tuned(arm, unreported, out / _ARMS / name, scores)
            waiting += [Job(arm.experiment({**chosen[name], **fixed, "seed": n}), folders[name][n]) for n in numbers]
            if jobs <= 1 or name == list(arms)[-1]:  # side by side, no job need wait for the end of an arm
                runner.run(waiting)
                waiting = []
        runs = {name: {seed: read(folder) for seed, folder in own.items()} for name, own in folders.items()}
        # As they were trained: a search may have chosen the env's settings, and an earlier command others.
        stored = {folder: Experiment.load(str(folder)) for own in folders.values() for folder in own.values()}
        others = fairness.other_tasks({name: map(stored.__getitem__, own.values()) for name, own in folders.items()})
        fairness.warn_of_other_tasks(others)
        fairness.warn_of_unscaled_critics(stored)
        with writing(out):
            return comparison_report.write(runs, chosen, trials, others, budget, metric, out)


def _claim(out: Path | None, name: str, stack: ExitStack) -> Path:
    folder = out or claim_free(name, stack)
    if is_used(folder) and not (folder / _ARMS).is_dir():
        raise CoagentError(f"{folder} holds files that are not a comparison's. Give --out a new or empty folder.")
    if out:
        stack.enter_context(claimed(out))
    elif folder.name != name:
        warn(f"another comparison is running in {folder.with_name(name)}. To go on with this one, pass --out {folder}.")
    return folder


def _all_evaluated(out: Path) -> bool:
    begun = [file.parent for file in (out / _ARMS).glob(f"*/*/{PROGRESS_FILE}")]
    if not (evaluated := all(read_marks(folder) for folder in begun if len(read_curve(folder)["env_steps"]))):
        warn(f"{out} holds runs that were not evaluated, so all are judged by their training episodes.")
    return evaluated


def _candidates(arm: Arm) -> list[dict[str, Any]]:
    return arm.source.search.candidates(arm.source.seed) if arm.source.search else [{}]


def _trial_count(arm: Arm) -> int:
    """Counts the runs that `_tuned` trains."""
    candidates = _candidates(arm)
    if arm.baseline == REPEAT:
        return len(arm.repeats()) + len(candidates) - candidates.count(candidates[len(candidates) // 2])
    return len(candidates) if len(candidates) > 1 else 0


def _score(run: Run, budget: int, metric: str) -> float:
    mean = comparison_report.scores(run.judged, budget)[f"mean_{metric}"]
    return -math.inf if math.isnan(mean) else merit(metric, mean)


def _tuned(arm: Arm, fixed: Mapping[str, Any], home: Path, scores: Scorer) -> tuple[dict[str, Any], int]:
    """Picks the candidate with the best mean over its curve, which is steadier than its end. Counts the trials too."""
    tried: list[tuple[float, dict[str, Any]]] = []

    def best_of(candidates: list[dict[str, Any]]) -> dict[str, Any]:
        trials = [
            Job(arm.experiment({**candidate, **fixed}), home / f"trial-{number}", may_diverge=True)
            for number, candidate in enumerate(candidates, len(tried))
        ]
        tried.extend(zip(scores(trials), candidates, strict=True))
        return max(tried, key=lambda trial: trial[0])[1]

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
