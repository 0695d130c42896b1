"""The experiment of `coagent train --env ID`, which has no file."""

from collections.abc import Mapping, Sequence

from coagent_rllib.experiment.files.document import Document, KeyPath
from coagent_rllib.experiment.files.experiment import Experiment, overridden
from coagent_rllib.experiment.files.reader import parse
from coagent_rllib.learning.preset.keys import AUTO


def from_flags(env: str, network: str | None, overrides: Sequence[str] = (), seed: int | None = None) -> Experiment:
    """Reads the flags as a file with those keys. `network` is an architecture's name, or a mapping as in a file."""
    described = {} if network is None else parse(network, "--network").data
    if isinstance(described, str):
        described = {"architecture": described}
    places: dict[KeyPath, str] = {("env",): "--env", ("network",): "--network"}
    document = overridden(Document({"env": env, "network": described}, "the command line", places), overrides, seed)

    config = document.data.get("config") or {}
    if str(document.data.get("algorithm", "ppo")).lower() == "ppo" and "preset" not in config:
        document = document.with_values({"config.preset": AUTO})
    described = document.data["network"]
    if isinstance(described, Mapping) and not described.keys() & {"architecture", "coagents"}:
        team = Experiment.read(document.with_values({"network": "flat"})).has_agents()
        document = document.with_values({"network.architecture": "team" if team else "flat"})
    return Experiment.read(document, env.rpartition("/")[2].rpartition(":")[2])
