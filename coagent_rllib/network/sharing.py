"""Gives the coagents whose policy is `@alike` one policy for each group with equal spaces."""

from dataclasses import replace
from typing import Any

from gymnasium import Space
from gymnasium.spaces import Box

from coagent_rllib.errors import located
from coagent_rllib.network.coagent import AGE, AHEAD, ALIKE, LAST_REWARD, PREV
from coagent_rllib.network.layout.actions import ActionPlan
from coagent_rllib.network.layout.forms import forms_of
from coagent_rllib.network.network import Network
from coagent_rllib.parsing.names import folded
from coagent_rllib.parsing.space_data import space_to_data


def waits_for_spaces(network: Network) -> bool:
    return any(coagent.policy == ALIKE for coagent in network.coagents.values())


def with_shared_policies(network: Network, observation_space: Space, action_space: Space) -> Network:
    """Names the policies `team`, or `team0`, `team1` and so on if there are several groups."""
    if not waits_for_spaces(network):
        return network
    acting = ActionPlan(network.action, network.coagents, action_space).outputs
    coagents = network.coagents
    spaces: dict[str, Any] = {"obs": observation_space, LAST_REWARD: Box(-1, 1)}
    for name, forms in forms_of(network, acting).items():
        spaces |= {name: forms.shown.space, name + PREV: forms.shown.space, name + AGE: Box(0, 1)}
        spaces[name + AHEAD] = forms.ahead.space
    for name, view in network.views.items():
        with located("views", name, label=f"view {name!r}"):
            spaces[name] = view.space_within(observation_space)
    groups: dict[str, list[str]] = {}
    for name, coagent in coagents.items():
        if coagent.policy == ALIKE:
            own = [space_to_data(spaces[source]) for source in (name, *coagent.inputs)]
            traits = coagent.units, coagent.mask is None, coagent.model.to_data(), coagent.chunk, not coagent.adds_to
            groups.setdefault(repr((own, traits)), []).append(name)
    stem = "team"
    taken = {folded(policy) for policy in network.policies}
    while taken & {stem, *(f"{stem}{number}" for number in range(len(groups)))}:
        stem = f"{stem} group"
    policies = {
        name: stem if len(groups) == 1 else f"{stem}{number}"
        for number, names in enumerate(groups.values())
        for name in names
    }
    named = {name: replace(coagent, policy=policies.get(name, coagent.policy)) for name, coagent in coagents.items()}
    return Network.from_dict({**network.to_dict(), "coagents": named})
