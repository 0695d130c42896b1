"""Does what `coagent train --hz` does, on a `Device`."""

from pathlib import Path
from typing import Any

import numpy as np

from coagent_rllib.experiment.files.document import Document
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.training import train


def on_device(
    folder: Path, device: dict[str, Any], network: Any, env_steps: int, seed: int, **arguments: Any
) -> tuple[dict[str, Any], np.ndarray]:
    """Returns the run's result, and the return of each of its episodes."""
    log = folder / "returns.txt"
    data = {"env": f"{__package__}.devices:Device", "env_config": device | {"log": str(log)}, "network": network}
    data |= {"seed": seed, "stop": {"env_steps": env_steps}, "config": {"preset": "auto", "hz": device["hz"]}}
    result = train(Experiment.read(Document(data)), folder / "device", **arguments)
    return result, np.loadtxt(log)
