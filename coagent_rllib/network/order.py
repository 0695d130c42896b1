"""The order in which coagents take their turns within an atomic step."""

import heapq
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from coagent_rllib.errors import CoagentError


def execution_order(
    needs: Mapping[str, Sequence[str]], triggers: Mapping[str, str], bases: Mapping[str, str]
) -> tuple[str, ...]:
    """Puts each coagent after those it `needs`, which include its trigger and its base. Ties keep the listed order."""
    sorter = TopologicalSorter(needs)
    try:
        sorter.prepare()
    except CycleError as error:
        raise _refuse(error.args[1], triggers, bases) from None
    position = {name: index for index, name in enumerate(needs)}
    ready: list[tuple[int, str]] = []
    order: list[str] = []
    while sorter.is_active():
        for name in sorter.get_ready():
            heapq.heappush(ready, (position[name], name))
        order.append(heapq.heappop(ready)[1])
        sorter.done(order[-1])
    return tuple(order)


def _refuse(cycle: Sequence[str], triggers: Mapping[str, str], bases: Mapping[str, str]) -> CoagentError:
    shown = " -> ".join(cycle if len(cycle) <= 20 else [*cycle[:10], "...", *cycle[-5:]])
    problem = f"coagents depend on each other within one step: {shown}."
    for sender, reader in pairwise(cycle):
        if sender not in (triggers.get(reader), bases.get(reader)):
            fix = f"Let one of them read the step before, for example '{sender}@prev' in {reader!r}."
            return CoagentError(f"{problem} {fix}", ("coagents", reader, "inputs"))
    if adding := [name for name in cycle if bases.get(name) in cycle]:
        return CoagentError(f"{problem} Remove one adds_to.", ("coagents", adding[0], "adds_to"))
    return CoagentError(
        f"{problem} Each waits for the one before it, so give one an execute rule other than 'when'.",
        ("coagents", cycle[0], "execute"),
    )


def layers(needs: Mapping[str, Sequence[str]], order: Sequence[str]) -> tuple[tuple[str, ...], ...]:
    """Groups the coagents so that each needs only earlier groups."""
    depth: dict[str, int] = {}
    groups: dict[int, list[str]] = {}
    for name in order:
        depth[name] = 1 + max((depth[other] for other in needs[name]), default=-1)
        groups.setdefault(depth[name], []).append(name)
    return tuple(tuple(group) for group in groups.values())
