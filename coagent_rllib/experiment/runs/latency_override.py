"""Runs a trained policy under another latency than that of training. Its weights fit any."""

from collections.abc import Sequence

from coagent_rllib.errors import CoagentError, brief, located, suggest
from coagent_rllib.experiment.files.document import Document
from coagent_rllib.experiment.files.reader import with_override
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import Network
from coagent_rllib.policy.trained import CoagentPolicy

_KEYS = ("latency", "concurrency", "max_age", "simulated")


def retimed(policy: CoagentPolicy, overrides: Sequence[str]) -> tuple[CoagentPolicy, list[str]]:
    """Applies those of the KEY=VALUE that set a coagent's timing, and returns the others."""
    data = policy.network.to_dict()
    others = []
    timing = {name: {key: own[key] for key in _KEYS if key in own} for name, own in data["coagents"].items()}
    document = Document({"network": {"coagents": timing}}, "the policy")
    for override in overrides:
        path = override.partition("=")[0].strip().split(".")
        if path[:2] != ["network", "coagents"] or len(path) < 4 or path[3] not in _KEYS:
            others.append(override)
        elif path[2] not in timing:
            raise CoagentError(f"--set names no coagent: {brief(path[2])}. {suggest(path[2], timing)}")
        else:
            document = with_override(document, override)
    if len(others) == len(overrides):
        return policy, others
    for name, own in data["coagents"].items():
        own |= dict.fromkeys(_KEYS) | document.data["network"]["coagents"][name]
    with document.blamed(), located("network"):
        wiring = Wiring(Network.from_dict(data), policy.wiring.observation_space, policy.wiring.action_space)
    return CoagentPolicy(wiring, policy.acting_models, policy.trained_on, policy.connectors), others
