"""Which RLModule serves which agent."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from coagent_rllib.architectures import resolve
from coagent_rllib.errors import CoagentError
from coagent_rllib.network.network import Network
from coagent_rllib.network.sharing import waits_for_spaces


@dataclass(frozen=True)
class PolicyMapping:
    network: Network

    def __call__(self, agent_id: str, episode: Any = None, **kwargs: Any) -> str:
        return self.network.policy_of(agent_id)


def policy_mapping(network: Network | Mapping[str, Any]) -> PolicyMapping:
    """Makes a `policy_mapping_fn` that sends each coagent to the module named by its `policy`."""
    if waits_for_spaces(network := resolve(network)):
        raise CoagentError("shared='alike' needs an env's spaces. Map the network of CoagentEnv(env, network).wiring.")
    return PolicyMapping(network)


def agrees_with(mapping: Any, network: Network) -> bool:
    """Says whether a pipeline's own `policy_mapping_fn` gives each agent the policy that the network does."""
    action = network.action
    named = action if isinstance(action, dict) and all(isinstance(name, str) for name in action.values()) else {}
    agents = {name: name for name in network.coagents} | {name: agent for agent, name in named.items()}
    agents = {name: agent for name, agent in agents.items() if network.coagents[name].learns}
    try:
        return all(mapping(agent, None) == network.policy_of(name) for name, agent in agents.items())
    except Exception:  # it reads the episode, or knows other agents
        return False
