"""The order in which coagents take their turns within an atomic step."""

import heapq
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from coagent_rllib.errors import CoagentError


def execution_order(needs: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    """Each coagent comes after those it `needs`. Ties keep the listed order."""
    sorter = TopologicalSorter(needs)
    try:
        sorter.prepare()
    except CycleError as error:
        cycle = error.args[1]
        raise CoagentError(
            f"coagents depend on each other within one step: {' -> '.join(cycle)}. Let one of them read the "
            f"step before, for example '{cycle[0]}@prev' in {cycle[1]!r}.",
            ("coagents", cycle[1]),
        ) from None
    position = {name: index for index, name in enumerate(needs)}
    ready: list[tuple[int, str]] = []
    order: list[str] = []
    while sorter.is_active():
        for name in sorter.get_ready():
            heapq.heappush(ready, (position[name], name))
        order.append(heapq.heappop(ready)[1])
        sorter.done(order[-1])
    return tuple(order)


def layers(needs: Mapping[str, Sequence[str]], order: Sequence[str]) -> tuple[tuple[str, ...], ...]:
    """Groups of coagents that need only earlier groups."""
    depth: dict[str, int] = {}
    groups: dict[int, list[str]] = {}
    for name in order:
        depth[name] = 1 + max((depth[other] for other in needs[name]), default=-1)
        groups.setdefault(depth[name], []).append(name)
    return tuple(tuple(group) for group in groups.values())
