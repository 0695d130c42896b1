"""What one unit with a latency has under way, as a finite variable.

It is written apart from `engine.under_way`, and in another way, so that each checks the other. A *queue* is a sorted
tuple with the steps that are left and the value of each execution. The value is `DROPPED` once a newer output is sure
to come no later.
"""

import math

import numpy as np

from coagent_rllib.analysis.augmented.variables import Combinations, Variable, delivers, executes, unit_outputs
from coagent_rllib.network.coagent import PREV
from coagent_rllib.network.layout.wiring import Node
from coagent_rllib.parsing import limits

DROPPED = NONE = -1
DRAWN, NEXT = "@drawn", "@next"  # after a name: the output that starts, and what the next step finds
_QUEUES, _ENTRIES = 20_000, 2_000_000
_SHRINK = "Give the exact solver a shorter latency, less concurrency or a smaller output."
Queue = tuple[tuple[int, int], ...]


class Queues:
    """Numbers the states that a step can begin with: a queue, and whether an output has just come. 0 is an episode's
    first. The tables are indexed by state, then by the value that starts or `NONE`, and then by one of `latencies`."""

    def __init__(self, node: Node, notes_arrival: bool) -> None:
        probabilities = node.coagent.latency.probabilities
        count = math.prod(node.output.sizes)
        self.node = node
        self.latencies = np.flatnonzero(probabilities)
        self.probabilities = probabilities[self.latencies]
        states: list[tuple[Queue, bool]] = [((), False)]
        numbers = {states[0]: 0}
        table = []
        for queue, _ in states:  # which grows on the way
            limits.require_within(len(states), _QUEUES, "states of what is under way", _SHRINK)
            limits.require_within(len(states) * count * len(self.latencies), _ENTRIES, "ways to start", _SHRINK)
            room = len(queue) < node.coagent.concurrency
            for value in [*range(count), NONE]:
                for latency in self.latencies.tolist():
                    coming, rest = _ticked(_started(queue, value, latency) if room and value != NONE else queue)
                    state = rest, notes_arrival and coming != NONE
                    if state not in numbers:
                        numbers[state] = len(states)
                        states.append(state)
                    table.append((coming, numbers[state]))
        # The value that is delivered before the next step, and that step's state.
        self.coming, self.next = np.array(table).T.reshape(2, len(states), count + 1, -1)
        self.has_room = np.array([len(queue) < node.coagent.concurrency for queue, _ in states])
        self.just_came = np.array([came for _, came in states])

    def variable(self, unit: int, suffix: str = "") -> Variable:
        return Variable(f"{self.node.name}@queue{suffix}", len(self.has_room), unit)

    def edges(self, unit: int, before: Combinations, after: Combinations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draws a unit's latency, and settles what shows on this step and at the start of the next.

        Returns the sources, targets and probabilities.
        """
        node = self.node
        count = len(self.latencies)
        source, way = np.divmod(np.arange(before.size * count), count)
        queue = before[self.variable(unit)][source]
        executed = before[executes(node, unit)][source] == 1
        drawn, old = (before.number_in(Combinations(unit_outputs(node, unit, end)))[source] for end in (DRAWN, PREV))
        at_once = executed & (self.latencies[way] == 0)
        entry = (queue, np.where(executed, drawn, NONE), way)
        shown = np.where(at_once, drawn, old)
        coming = np.where(self.coming[entry] == NONE, shown, self.coming[entry])
        target = before.number_in(after)[source] + self.next[entry] * after.stride(self.variable(unit, NEXT))
        target += (at_once | self.just_came[queue]) * after.stride(delivers(node, unit))
        for suffix, value in (("", shown), (NEXT, coming)):
            components = np.unravel_index(value, node.output.sizes)
            for part, component in zip(unit_outputs(node, unit, suffix), components, strict=True):
                target += component * after.stride(part)
        return source, target, self.probabilities[way]


def _started(queue: Queue, value: int, latency: int) -> Queue:
    older = [(left, DROPPED if left >= latency else own) for left, own in queue]
    return tuple(sorted(older + ([(latency, value)] if latency > 0 else [])))


def _ticked(queue: Queue) -> tuple[int, Queue]:
    coming = max((value for left, value in queue if left == 1), default=NONE)
    return coming, tuple((left - 1, value) for left, value in queue if left > 1)
