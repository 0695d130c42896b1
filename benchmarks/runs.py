"""Runs an experiment as `coagent train` does, in a folder that does not last."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from coagent_rllib.experiment.experiment import Experiment
from coagent_rllib.experiment.training import train

FRESH_SEEDS = range(100, 105)  # settings are chosen on seeds below 25


@contextmanager
def trained(name: str, seed: int, *overrides: str) -> Iterator[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        yield train(Experiment.load(name, overrides, seed), Path(folder))
