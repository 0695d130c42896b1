"""Trains every arm on the same seeds for the same env steps."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from coagent_rllib.errors import CoagentError, recorded_warnings, warn
from coagent_rllib.experiment.files.catalogue import EXPERIMENT_FILE
from coagent_rllib.experiment.files.experiment import LARGEST_SEED, Experiment
from coagent_rllib.experiment.files.stop import merit
from coagent_rllib.experiment.runs.folders import RUNS, claim_free, claimed, is_used, writing
from coagent_rllib.experiment.runs.interrupts import Interrupts
from coagent_rllib.experiment.runs.periodic_evaluation import EVALUATION_FILE, read_evaluations
from coagent_rllib.experiment.runs.progress_log import PROGRESS_FILE, read_curve
from coagent_rllib.experiment.runs.run_folder import RunFolder
from coagent_rllib.experiment.runs.session import ProgressCallback
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.experiment.studies import comparison_report, fairness
from coagent_rllib.experiment.studies.arm_search import ArmSearch, Tuned
from coagent_rllib.experiment.studies.arms import Arm, arms_of
from coagent_rllib.experiment.studies.comparison_report import Run
from coagent_rllib.experiment.studies.comparison_runs import Job, Runner, evaluation_seed, steps_left
from coagent_rllib.experiment.studies.fixed_baselines import FixedArm
from coagent_rllib.experiment.studies.workload import forecast

_ARMS = "arms"


def compare(
    experiment: Experiment,
    baselines: Sequence[str],
    seeds: int,
    episodes: int,
    out: Path | None,
    address: str | None = None,
    watch: ProgressCallback | None = None,
    *,
    jobs: int = 1,
    interrupts: Interrupts | None = None,
    tell: Callable[[str], None] = lambda message: None,
) -> dict[str, Any]:
    """Runs that `out` already holds are not repeated. An arm whose file has a search is tuned first."""
    experiment.require_simulator("compare")
    if "env_steps" not in experiment.stop:
        raise CoagentError("compare gives every arm the same env steps. Set them: --set stop.env_steps=100_000.")
    budget = int(experiment.stop["env_steps"])
    metric = experiment.metric
    fixed = {"stop": {"env_steps": budget}}
    numbers = range(experiment.seed, experiment.seed + seeds)

    def read(folder: Path) -> Run:
        return Run(read_curve(folder), read_evaluations(folder) if evaluated else None)

    def scores(trials: list[Job]) -> list[float]:
        diverged = runner.run(trials)
        return [-math.inf if job.folder in diverged else _score(read(job.folder), budget, metric) for job in trials]

    with recorded_warnings() as said, ExitStack() as stack:
        everyone = arms_of(experiment, baselines)
        own_name = f"{experiment.name}-compare"
        begun = (out or RUNS / own_name) / _ARMS
        arms = {name: _as_begun(arm, begun / name) for name, arm in everyone.items() if isinstance(arm, Arm)}
        untrained = {name: arm for name, arm in everyone.items() if isinstance(arm, FixedArm)}
        searches = {name: ArmSearch(arm) for name, arm in arms.items()}
        # A mistake in the last arm, or in the last seed, must not wait for the first to finish.
        last = {"seed": numbers[-1]}
        configs = [plan(arms[name].experiment(one | last)).rllib for name in arms for one in searches[name].candidates]
        fairness.warn_of_other_tasks(fairness.other_tasks({name: [arm.experiment({})] for name, arm in arms.items()}))

        out = _claim(out, own_name, stack)
        with writing(out):
            (out / _ARMS).mkdir(exist_ok=True)
        evaluated = _all_evaluated(out)
        episodes = fairness.same_episodes(out, episodes, begun=any((out / _ARMS).glob(f"*/*/{EVALUATION_FILE}")))
        runs = {name: _level_runs(arm, numbers, budget, episodes) for name, arm in untrained.items()}
        folders = {name: {seed: out / _ARMS / name / f"seed-{seed}" for seed in numbers} for name in arms}
        tried = [out / _ARMS / name / f"trial-{n}" for name in arms for n in searches[name].trial_numbers()]
        everything = tried + [folder for own in folders.values() for folder in own.values()]
        left = [steps for folder in everything if (steps := steps_left(folder, budget))]
        if (jobs := min(jobs, len(left))) > 1:
            from coagent_rllib.rllib.drivers.jobs import reserve_jobs

            jobs = reserve_jobs(jobs, configs, address)
        if left:
            tell(forecast(experiment, len(left), sum(left), episodes, jobs))

        runner = Runner(out / _ARMS, budget, episodes, sum(left), interrupts or Interrupts(), address, jobs, watch)
        tuned = dict.fromkeys(untrained, Tuned({}, {}, 0))
        waiting = list[Job]()
        for name, arm in arms.items():
            unreported = {**fixed, "seed": LARGEST_SEED - experiment.seed}  # a seed that no reported run has
            tuned[name] = searches[name].tune(unreported, out / _ARMS / name, scores)
            best = tuned[name].best
            waiting += [Job(arm.experiment({**best, **fixed, "seed": n}), folders[name][n]) for n in numbers]
            if jobs <= 1 or name == list(arms)[-1]:  # side by side, no job need wait for the end of an arm
                runner.run(waiting)
                waiting = []

        runs |= {name: {seed: read(folder) for seed, folder in own.items()} for name, own in folders.items()}
        others = _check_stored_runs(folders)
        with writing(out):
            in_order = {name: runs[name] for name in everyone}
            return comparison_report.write(in_order, tuned, others, list(said), budget, metric, out)


def _as_begun(arm: Arm, folder: Path) -> Arm:
    """Keeps further seeds of an arm from getting another preset than those that its folder holds."""
    return replace(arm, source=arm.source.as_begun(min(folder.glob(f"*/{EXPERIMENT_FILE}"), default=None)))


def _level_runs(arm: FixedArm, seeds: range, budget: int, episodes: int) -> dict[int, Run]:
    return {seed: Run(None, arm.curve(budget, episodes, evaluation_seed(seed))) for seed in seeds}


def _check_stored_runs(folders: Mapping[str, Mapping[int, Path]]) -> dict[str, str]:
    """Warns of the runs as they were trained, perhaps by an earlier command. Returns the arms on other tasks."""
    stored = {folder: Experiment.load(str(folder)) for own in folders.values() for folder in own.values()}
    others = fairness.other_tasks({name: map(stored.__getitem__, own.values()) for name, own in folders.items()})
    fairness.warn_of_other_tasks(others)
    fairness.warn_of_unscaled_critics(stored)
    trials = [trial for home in dict.fromkeys(folder.parent for folder in stored) for trial in home.glob("trial-*")]
    for message in dict.fromkeys(one for folder in (*sorted(trials), *stored) for one in RunFolder(folder).warnings()):
        warn(message)
    return others


def _claim(out: Path | None, name: str, stack: ExitStack) -> Path:
    folder = out or claim_free(name, stack)
    if is_used(folder) and not _holds_a_comparison(folder):
        raise CoagentError(f"{folder} holds files that are not a comparison's. Give --out a new or empty folder.")
    if out:
        stack.enter_context(claimed(out))
    elif folder.name != name:
        warn(f"another comparison is running in {folder.with_name(name)}. To go on with this one, pass --out {folder}.")
    return folder


def _holds_a_comparison(folder: Path) -> bool:
    if any(RunFolder(run).holds_a_run() for run in (folder / _ARMS).glob("*/*")):
        return True
    # It was ended before its first run.
    results = [entry for entry in folder.iterdir() if entry.name != _ARMS and not entry.name.startswith(".")]
    return (folder / _ARMS).is_dir() and all(map(fairness.is_record, results))


def _all_evaluated(out: Path) -> bool:
    begun = [file.parent for file in (out / _ARMS).glob(f"*/*/{PROGRESS_FILE}")]
    if not (evaluated := all(read_evaluations(folder) for folder in begun if len(read_curve(folder)["env_steps"]))):
        warn(f"{out} holds runs that were not evaluated, so all are judged by their training episodes.")
    return evaluated


def _score(run: Run, budget: int, metric: str) -> float:
    """Rates a trial by the mean over its curve, which is steadier than its end."""
    mean = comparison_report.scores(run.judged, budget)[f"mean_{metric}"]
    return -math.inf if math.isnan(mean) else merit(metric, mean)
