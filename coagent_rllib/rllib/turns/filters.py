"""RLlib's filters, made to work for coagents whose inputs differ."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.utils import force_list


def for_each_agent(build: Callable[..., Any]) -> Callable[..., Any]:
    """Switches RLlib's filters, which were set up for one agent, to treat each agent apart."""

    def connectors(*arguments: Any) -> list[Any]:
        built = force_list(build(*arguments))
        for connector in built:
            if hasattr(connector, "_multi_agent"):
                connector._multi_agent = True
        return built

    return connectors


def merge_agents_apart(connectors: Iterable[Any]) -> None:
    """Merges remote runners' statistics agent by agent, since `MeanStdFilter` needs all in one call to have one shape.

    The filter is the user's own object, and checkpoints name its class, so a subclass cannot take its place.
    """
    for connector in connectors:
        if isinstance(connector, MeanStdFilter):
            connector.merge_states = partial(_merged, connector)


def _merged(connector: MeanStdFilter, states: list[dict[str, Any]]) -> dict[str, Any]:
    for agent in states[0]:
        type(connector).merge_states(connector, [{agent: state[agent]} for state in states])
    return connector.get_state()
