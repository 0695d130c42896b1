"""Runs an experiment as `coagent train` does, in a folder that does not last."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.evaluation import evaluate
from coagent_rllib.experiment.runs.training import train

FRESH_SEEDS = range(100, 105)  # settings are chosen on seeds below 25
HAND_TUNED = "config.preset=classic"  # picks a tuned config's own settings, where it ships without them


@contextmanager
def trained(name: str, seed: int, *overrides: str) -> Iterator[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        yield train(Experiment.load(name, overrides, seed), Path(folder))


class Frozen(NamedTuple):
    """Means over a trained policy's episodes."""

    result: float  # the return
    length: float
    decisions: float


def evaluated(name: str, seed: int, *overrides: str, env_steps: int = 32_000) -> Frozen:
    """On about that many env steps, in whole episodes."""
    with trained(name, seed, *overrides) as run:
        found = evaluate(CoagentPolicy.load(run["out"]), max(16, round(env_steps / run["length"])), seed)
    return Frozen(found["return"], float(np.mean(found["lengths"])), found["decisions"])


def shown(values: Any, digits: int = 2) -> str:
    return f"{np.mean(values):,.{digits}f} ± {stats.sem(values):,.{digits}f}"
