"""Runs independent trainings side by side, one on each core."""

import multiprocessing
import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.flags import from_flags
from coagent_rllib.experiment.runs.evaluation import evaluate
from coagent_rllib.experiment.runs.training import train

FRESH_SEEDS = range(200, 205)  # the preset was chosen on seeds below 105
_EVALUATED_STEPS, _FEWEST, _MOST = 10_000, 10, 200  # the last two count episodes


def side_by_side(
    work: Callable[..., Any], jobs: Iterable[tuple[Any, ...]], at_once: int | None = None
) -> Iterator[Any]:
    """Yields `work(*job)` for each job, in order. By default as many run at once as there are cores."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(at_once, context, warnings.simplefilter, ("ignore",)) as pool:
        for future in [pool.submit(work, *job) for job in jobs]:
            yield future.result()


def episodes_for(length: float | None) -> int:
    """Returns how many episodes of that length to evaluate. Short ones differ most by their start."""
    return min(max(round(_EVALUATED_STEPS / (length or 1000) * (4 if (length or 1000) <= 200 else 1)), _FEWEST), _MOST)


class Outcome(NamedTuple):
    greedy: float  # the mean return
    diagnosis: list[str]


def on_env(env: str, env_steps: int, seed: int, *overrides: str) -> Outcome:
    """Does what `coagent train --env` and `coagent evaluate --greedy` do."""
    experiment = from_flags(env, None, [f"stop.env_steps={env_steps}", *overrides], seed)
    with tempfile.TemporaryDirectory() as folder:
        run = train(experiment, Path(folder))
        found = evaluate(CoagentPolicy.load(folder), episodes_for(run["length"]), seed, greedy=True)
    return Outcome(found["return"], run["diagnosis"])
