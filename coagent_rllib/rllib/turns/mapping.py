"""Which RLModule serves which agent."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from coagent_rllib.architectures import resolve
from coagent_rllib.network.network import Network


@dataclass(frozen=True)
class PolicyMapping:
    network: Network

    def __call__(self, agent_id: str, episode: Any = None, **kwargs: Any) -> str:
        return self.network.policy_of(agent_id)


def policy_mapping(network: Network | Mapping[str, Any]) -> PolicyMapping:
    """Makes a `policy_mapping_fn` that sends each coagent to the module named by its `policy`."""
    return PolicyMapping(resolve(network))
