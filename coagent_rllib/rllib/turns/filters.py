"""RLlib's filters, made to work for coagents whose inputs differ."""

from collections.abc import Callable
from typing import Any

from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.utils import force_list

_MERGE_STATES = MeanStdFilter.merge_states


def for_each_agent(build: Callable[..., Any]) -> Callable[..., Any]:
    """Switches RLlib's filters, which were set up for one agent, to treat each agent apart."""

    def connectors(*arguments: Any) -> list[Any]:
        built = force_list(build(*arguments))
        for connector in built:
            if hasattr(connector, "_multi_agent"):
                connector._multi_agent = True
        return built

    return connectors


def merge_agents_apart() -> None:
    """Makes `MeanStdFilter` merge remote runners' statistics agent by agent, as it needs one shape in each call.

    The class itself is patched: RLlib builds the user's filter and merges with it before any callback can reach it.
    Where the shapes are equal, the result is the same.
    """
    MeanStdFilter.merge_states = _merged


def _merged(connector: MeanStdFilter, states: list[dict[str, Any]]) -> dict[str, Any]:
    for agent in states[0]:
        _MERGE_STATES(connector, [{agent: state[agent]} for state in states])
    return connector.get_state()
