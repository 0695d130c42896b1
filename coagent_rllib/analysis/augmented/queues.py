"""What one unit with a latency has under way, as a finite variable.

It is written apart from `engine.under_way`, and in another way, so that each checks the other. A *queue* is a sorted
tuple with the steps that are left, the value and the age at delivery of each execution. The value is `DROPPED` once a
newer output is sure to come no later.
"""

import math

import numpy as np

from coagent_rllib.analysis.augmented.playing import Playing
from coagent_rllib.analysis.augmented.variables import (
    DRAWN,
    NEXT,
    Combinations,
    Variable,
    delivers,
    executes,
    unit_outputs,
)
from coagent_rllib.network.coagent import PREV
from coagent_rllib.network.layout.node import Node
from coagent_rllib.parsing import limits

DROPPED = NONE = -1
_QUEUES, _ENTRIES = 20_000, 2_000_000
_SHRINK = "Give the exact solver a shorter latency, less concurrency or a smaller output."
Queue = tuple[tuple[int, int, int], ...]


def given(node: Node, playing: Playing | None, unit: int, suffix: str) -> list[Variable]:
    """Returns the variables of what a unit's model or function gives."""
    return unit_outputs(node, unit, suffix) if playing is None else playing.given(unit, suffix)


class Queues:
    """Numbers the states that a step can begin with: a queue, and whether an output has just come. 0 is an episode's
    first. The tables are indexed by state, then by the value that starts or `NONE`, and then by one of `latencies`."""

    def __init__(self, node: Node, latencies: np.ndarray, playing: Playing | None, notes_arrival: bool) -> None:
        count = math.prod(node.output.sizes)
        self.node = node
        self.latencies = latencies
        self._playing = playing
        oldest = 0 if playing is None else playing.oldest
        states: list[tuple[Queue, bool]] = [((), False)]
        numbers = {states[0]: 0}
        table = []
        for queue, _ in states:  # which grows on the way
            limits.require_within(len(states), _QUEUES, "states of what is under way", _SHRINK)
            limits.require_within(len(states) * count * len(self.latencies), _ENTRIES, "ways to start", _SHRINK)
            room = len(queue) < node.coagent.concurrency
            for value in [*range(count), NONE]:
                for latency in self.latencies.tolist():
                    starts = room and value != NONE
                    coming, age, rest = _ticked(_started(queue, value, latency, oldest) if starts else queue)
                    state = rest, notes_arrival and coming != NONE
                    if state not in numbers:
                        numbers[state] = len(states)
                        states.append(state)
                    table.append((coming, age, numbers[state]))
        # The value that is delivered before the next step, its age, and that step's state.
        self.coming, self.age, self.next = np.array(table).T.reshape(3, len(states), count + 1, -1)
        self.has_room = np.array([len(queue) < node.coagent.concurrency for queue, _ in states])
        self.just_came = np.array([came for _, came in states])

    def variable(self, unit: int, suffix: str = "") -> Variable:
        return Variable(f"{self.node.name}@queue{suffix}", len(self.has_room), unit)

    @property
    def episode_latency(self) -> Variable:
        """Which of `latencies` holds for the episode."""
        return Variable(f"{self.node.name}@latency", len(self.latencies))

    def edges(
        self, unit: int, before: Combinations, after: Combinations, chances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draws a latency by `chances` [combinations, latencies], and settles what is given now and on the next step.

        Returns the sources, targets and probabilities.
        """
        node, playing = self.node, self._playing
        source, way = chances.nonzero()
        queue = before[self.variable(unit)][source]
        executed = before[executes(node, unit)][source] == 1
        drawn, old = (before.number_in(Combinations(given(node, playing, unit, end)))[source] for end in (DRAWN, PREV))
        at_once = executed & (self.latencies[way] == 0)
        entry = (queue, np.where(executed, drawn, NONE), way)
        comes = self.coming[entry] != NONE
        now = np.where(at_once, drawn, old)
        target = before.number_in(after)[source] + self.next[entry] * after.stride(self.variable(unit, NEXT))
        delivered = at_once | self.just_came[queue]
        if playing is not None:
            age = np.where(at_once, 0, before[playing.age(unit, PREV)][source])
            next_age = np.where(comes, self.age[entry], np.minimum(age + 1, playing.oldest))
            target += age * after.stride(playing.age(unit, "")) + next_age * after.stride(playing.age(unit, NEXT))
            delivered &= playing.is_fresh(age)
        target += delivered * after.stride(delivers(node, unit))
        for suffix, value in (("", now), (NEXT, np.where(comes, self.coming[entry], now))):
            components = np.unravel_index(value, node.output.sizes)
            for part, component in zip(given(node, playing, unit, suffix), components, strict=True):
                target += component * after.stride(part)
        return source, target, chances[source, way]


def _started(queue: Queue, value: int, latency: int, oldest: int) -> Queue:
    older = [(left, DROPPED, 0) if left >= latency else (left, own, age) for left, own, age in queue]
    return tuple(sorted(older + ([(latency, value, min(latency, oldest))] if latency > 0 else [])))


def _ticked(queue: Queue) -> tuple[int, int, Queue]:
    coming, age = max(((value, age) for left, value, age in queue if left == 1), default=(NONE, 0))
    return coming, age, tuple((left - 1, value, age) for left, value, age in queue if left > 1)
