"""One atomic step as a chain of sparse matrices.

Each stage settles one thing: whether a unit executes, one component of its output, what a function gives, what a
latency makes of an output, or which value shows. The last moves the env and the clock. Between two stages only the
variables that are read later are kept.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from coagent_rllib.analysis.augmented.ages import ages_read
from coagent_rllib.analysis.augmented.carried import carried, first_chances
from coagent_rllib.analysis.augmented.env_signals import EnvSignals
from coagent_rllib.analysis.augmented.env_table import Numbering, read_table
from coagent_rllib.analysis.augmented.execution import (
    deciders,
    execution_probability,
    find_cycle,
    function_outputs,
    legal,
)
from coagent_rllib.analysis.augmented.inputs import Inputs
from coagent_rllib.analysis.augmented.playing import Playing
from coagent_rllib.analysis.augmented.queues import Queues, given
from coagent_rllib.analysis.augmented.variables import (
    DRAWN,
    NEXT,
    Combinations,
    Variable,
    delivers,
    executes,
    outputs,
    unit_outputs,
)
from coagent_rllib.errors import CoagentError
from coagent_rllib.network.coagent import PREV
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import about
from coagent_rllib.parsing import limits

STATES = 200_000
TRANSITIONS = 10_000_000
COMPONENTS = 1_000  # of all units' outputs
SHRINK = "Give the exact solver a smaller env, fewer held outputs or shorter periods."


class Gaps(NamedTuple):
    """The combinations that lack edges, for want of a valid signal."""

    where: np.ndarray  # a flag for each
    refuse: Callable[[int], None]  # raises the error for one


@dataclass(frozen=True)
class Stage:
    """Edges between combinations.

    With a `policy`, a source's edges are weighted by a softmax over their `entry` of its logits. An output that is
    held has one edge, with the entry -1, and one that is masked has none.
    """

    shape: tuple[int, int]
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    reward: np.ndarray  # [shape[0]]
    policy: str | None = None
    entry: np.ndarray | None = None
    gaps: Gaps | None = None

    def matrix(self, weight: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((weight, (self.source, self.target)), self.shape)


class _Step(NamedTuple):
    """A stage that is yet to be built from the combinations before and after it."""

    build: Callable[[Combinations, Combinations], Stage]
    reads: list[Variable]
    settles: list[Variable]
    ways: int  # edges from each combination, at most


class AugmentedMDP:
    """Holds `stages`, from the augmented states round to them again. `start` has a probability for each state. `fades`
    has a flag for each row of the last stage: whether the episode may end there, or be discounted."""

    def __init__(self, env: Any, wiring: Wiring, gamma: float) -> None:
        nodes = wiring.nodes.values()
        limits.require_within(sum(n.units * n.output.width for n in nodes), COMPONENTS, "output components", SHRINK)
        self._wiring = wiring
        states = Numbering(wiring.observation_space)
        limits.require_within(states.size, STATES, "states of env, held outputs and clock", SHRINK)
        self._table = table = read_table(env, states, Numbering(wiring.action_space))
        self._signals = EnvSignals(env, wiring, states, table)
        self._inputs = Inputs(wiring, ages_read(wiring, self._signals))
        self._cycle = find_cycle(self._inputs)
        self._state, self._clock = self._inputs.state, self._cycle.clock
        triggers = {node.coagent.execute.trigger for node in nodes} | wiring.actions.idle.keys()
        playing = self._inputs.playing
        self._queues: dict[str, Queues] = {}
        for name, node in wiring.delayed.items():
            latencies = self._signals.possible_latencies(node)
            with about(name):
                self._queues[name] = Queues(node, latencies, playing.get(name), name in triggers or name in playing)
        carrying = [(n, playing.get(n.name), self._queues.get(n.name)) for n in nodes if n.name + PREV in wiring.places]
        self._carried = {old: new for parts in carrying for old, new in carried(*parts).items()}
        self._action = Combinations(part for name in wiring.actions.outputs for part in outputs(wiring.nodes[name]))
        if wiring.actions.omitted or (wiring.actions.idle and wiring.network.substeps > 1):
            raise CoagentError("the exact solver serves idle only as a value, and without substeps.", ("coagents",))
        self._idle = {  # by part of the action: whether its unit delivers, and what the env gets if not
            part: (delivers(wiring.nodes[name], part.unit), int(raw[part.component]))
            for name, raw in wiring.actions.idle.items()
            for part in outputs(wiring.nodes[name])
        }
        self._states = Combinations([self._state, self._clock, *self._carried])
        limits.require_within(self._states.size, STATES, "states of env, held outputs and clock", SHRINK)

        plan, last = self._plan()
        self.stages = [build() for build in plan]
        self._add_env_stage(last, gamma)
        self.start = table.start[self._states[self._state]] * (self._states[self._clock] == 0)
        for parts in carrying:
            self.start *= first_chances(*parts, self._states)

    def _plan(self) -> tuple[list[Callable[[], Stage]], Combinations]:
        """Sizes every stage without building it. Also returns what is left for the env's stage."""
        steps = [
            step
            for node in self._wiring.nodes.values()
            for unit in range(node.units)
            for step in self._turn(node, unit)
        ]
        last_read = {variable: index for index, step in enumerate(steps) for variable in step.reads}
        for variable in (
            self._state,
            self._clock,
            *self._action.variables,
            *self._carried.values(),
            *(flag for flag, _ in self._idle.values()),
        ):
            last_read[variable] = len(steps)
        plan: list[Callable[[], Stage]] = []
        before, edges = self._states, 0
        for index, step in enumerate(steps):
            after = Combinations(v for v in (*before.variables, *step.settles) if last_read.get(v, -1) > index)
            edges += before.size * step.ways
            limits.require_within(max(edges, after.size), TRANSITIONS, "transitions", SHRINK)
            plan.append(partial(step.build, before, after))
            before = after
        return plan, before

    def _turn(self, node: Node, unit: int) -> Iterator[_Step]:
        flag = executes(node, unit)
        queues = self._queues.get(node.name)
        read = self._inputs.variables(node)
        playing = self._inputs.playing.get(node.name)
        now, old, drawn, coming = (given(node, playing, unit, end) for end in ("", PREV, DRAWN if queues else "", NEXT))
        queue = [queues.variable(unit)] if queues else []
        yield _Step(partial(self._decide, node, flag), deciders(node, unit, self._inputs) + queue, [flag], 2)
        kept = [] if queues or node.coagent.execute.always else old  # which stands in where the unit does not execute
        if not node.coagent.learns:
            yield _Step(partial(self._call, node, drawn, kept), [flag, *kept, *read], drawn, 1)
        for index, new in enumerate(drawn if node.coagent.learns else ()):
            held = kept[index : index + 1]
            yield _Step(partial(self._draw, node, new, held), [flag, *held, *read], [new], new.size)
        old_age = [playing.age(unit, PREV)] if playing and node.coagent.holds else []
        ages = [playing.age(unit, ""), playing.age(unit, NEXT)] if playing else []
        if queues:
            settles = [*now, *coming, *ages, delivers(node, unit), queues.variable(unit, NEXT)]
            yield _Step(
                partial(self._send, queues, unit),
                [flag, *queue, *drawn, *old, *old_age],
                settles,
                len(queues.latencies),
            )
        elif playing:
            yield _Step(partial(_age, playing, unit), [flag, *old_age], ages, 1)
        if playing:
            reads = playing.state(unit, "") + (
                [*playing.state(unit, NEXT), queues.variable(unit, NEXT)] if queues else []
            )
            settles = unit_outputs(node, unit, "") + (unit_outputs(node, unit, NEXT) if queues else [])
            yield _Step(partial(_show, playing, queues, unit), reads, settles, 1)

    def _send(self, queues: Queues, unit: int, before: Combinations, after: Combinations) -> Stage:
        node, latency = queues.node, queues.node.coagent.latency
        gaps = None
        if latency.signal:
            values, problems = self._signals.latencies[node.name]
            unread = np.isin(before[self._state], list(problems)) & (before[executes(node, unit)] == 1)
            chances = 1.0 * (values[before[self._state], None] == queues.latencies) * ~unread[:, None]
            gaps = self._gaps(node, "latency", f"latency {latency.signal}", problems, before, unread)
        elif latency.per_episode:
            chances = np.eye(len(queues.latencies))[before[queues.episode_latency]]
        else:
            chances = np.tile(latency.probabilities[queues.latencies], (before.size, 1))
        edges = queues.edges(unit, before, after, chances)
        return Stage((before.size, after.size), *edges, np.zeros(before.size), gaps=gaps)

    def _decide(self, node: Node, flag: Variable, before: Combinations, after: Combinations) -> Stage:
        with about(node.name):
            probability = execution_probability(node, flag.unit, self._inputs, self._signals, before, self._clock)
        queues = self._queues.get(node.name)
        asked = True if queues is None else queues.has_room[before[queues.variable(flag.unit)]]
        probability = probability * asked
        weights = np.stack([1 - probability, probability], axis=1)
        gaps = None
        if node.name in self._signals.flags:
            problems = self._signals.flags[node.name].problems
            unread = np.isin(before[self._state], list(problems)) & asked
            weights[unread] = 0
            gaps = self._gaps(node, "execute", f"flag {self._wiring.flags[node.name]}", problems, before, unread)
        source, value = weights.nonzero()
        target = before.number_in(after)[source] + value * after.stride(flag)
        reward = -node.coagent.execution_cost * probability
        return Stage((before.size, after.size), source, target, weights[source, value], reward, gaps=gaps)

    def _call(
        self, node: Node, parts: list[Variable], kept: list[Variable], before: Combinations, after: Combinations
    ) -> Stage:
        executed = before[executes(node, 0)] == 1
        answers = function_outputs(node, self._inputs, before)
        target = before.number_in(after)
        for index, part in enumerate(parts):
            target += np.where(executed, answers[:, index], before[kept[index]] if kept else 0) * after.stride(part)
        return _certain(before, after, target)

    def _draw(
        self, node: Node, new: Variable, held: list[Variable], before: Combinations, after: Combinations
    ) -> Stage:
        executed = before[executes(node, new.unit)] == 1
        possible = executed[:, None].repeat(new.size, axis=1)
        gaps = None
        first = sum(node.output.sizes[: new.component])
        if node.name in self._signals.masks:
            masks, problems = self._signals.masks[node.name]
            possible &= masks[before[self._state], new.unit, first : first + new.size]
            stuck = executed & ~possible.any(axis=1)
            gaps = self._gaps(node, "mask", f"mask {self._wiring.masks[node.name]}", problems, before, stuck)
        elif node.coagent.mask:  # a function
            with about(node.name):
                masks = legal(node, self._inputs, before, np.arange(before.size), before[self._clock])
            possible &= masks[:, new.unit, first : first + new.size]
            gaps = self._gaps(node, "mask", "mask function", {}, before, executed & ~possible.any(axis=1))
        if node.coagent.holds:
            possible[np.arange(before.size), before[held[0]] if held else 0] |= ~executed
        source, value = possible.nonzero()
        target = before.number_in(after)[source] + value * after.stride(new)
        shape = self._wiring.blueprints[node.policy].table_shape
        row = new.unit * int(np.prod(shape[:-1])) + self._inputs.rows(node, before)[source]
        entry = np.where(executed[source], row * shape[-1] + first + value, -1)
        weight = np.ones(len(source))
        reward = np.zeros(before.size)
        return Stage((before.size, after.size), source, target, weight, reward, node.policy, entry, gaps)

    def _gaps(
        self, node: Node, key: str, signal: str, problems: dict[int, str], before: Combinations, where: np.ndarray
    ) -> Gaps:
        def refuse(combination: int) -> None:
            state = before[self._state][combination]
            problem = problems.get(state, "allows nothing, though it executes.")
            with about(node.name):
                raise CoagentError(f"in state {self._table.states[state]}, its {signal} {problem}", (key,))

        return Gaps(where, refuse)

    def _add_env_stage(self, before: Combinations, gamma: float) -> None:
        table, signal = self._table, self._wiring.network.duration
        durations, problems = self._signals.durations(signal)
        by_row = {int(table.row[transition]): problem for transition, problem in problems.items()}
        discount = gamma**durations
        known = ~np.isin(table.row, list(by_row))
        onward = sparse.csr_array(
            ((table.probability * discount)[known], (table.row[known], table.after[known])),
            (len(table.reward), self._state.size),
        )
        state = before[self._state]
        step = before[self._clock]
        substeps = self._wiring.network.substeps
        moves = step % substeps == substeps - 1
        move = state * self._action.size + before.number_in(self._action)
        for part, (flag, value) in self._idle.items():
            move += (before[flag] == 0) * (value - before[part]) * self._action.stride(part)
        # Below the env's own rows come those of the atomic steps on which it stands still.
        dynamics = sparse.vstack([onward, sparse.eye_array(self._state.size)], format="csr")
        rows = np.where(moves, move, len(table.reward) + state)
        limits.require_within(int(np.diff(dynamics.indptr)[rows].sum()), TRANSITIONS, "transitions", SHRINK)
        edges = dynamics[rows].tocoo()
        kept = before.number_in(self._states, self._carried)
        kept += self._cycle.reading(step + 1) * self._states.stride(self._clock)
        target = kept[edges.row] + edges.col * self._states.stride(self._state)

        def refuse(combination: int) -> None:
            own, action = divmod(move[combination], self._action.size)
            place = f"P[{table.states[own]}][{table.actions[action]}]"
            raise CoagentError(
                f"after {place}, the network's duration {signal} {by_row[move[combination]]}", ("duration",)
            )

        shape = (before.size, self._states.size)
        gaps = Gaps(moves & np.isin(move, list(by_row)), refuse)
        self.stages.append(Stage(shape, edges.row, target, edges.data, moves * table.reward[move], gaps=gaps))
        discounted = np.bincount(table.row, discount < 1, len(table.reward)) > 0
        self.fades = moves & (table.may_end | discounted)[move]


def _certain(before: Combinations, after: Combinations, target: np.ndarray) -> Stage:
    return Stage((before.size, after.size), np.arange(before.size), target, np.ones(before.size), np.zeros(before.size))


def _age(playing: Playing, unit: int, before: Combinations, after: Combinations) -> Stage:
    """Settles the age of an output that has no latency."""
    age = np.zeros(before.size, np.int64)
    if playing.node.coagent.holds:
        age = np.where(before[executes(playing.node, unit)] == 1, 0, before[playing.age(unit, PREV)])
    target = before.number_in(after) + age * after.stride(playing.age(unit, ""))
    return _certain(before, after, target + np.minimum(age + 1, playing.oldest) * after.stride(playing.age(unit, NEXT)))


def _show(playing: Playing, queues: Queues | None, unit: int, before: Combinations, after: Combinations) -> Stage:
    """Settles the value that shows and, with a latency, the next step's `NAME@prev`."""
    shown = {"": playing.due(before, unit, "")}
    if queues:
        comes = queues.just_came[before[queues.variable(unit, NEXT)]]
        shown[NEXT] = np.where(comes[:, None], playing.due(before, unit, NEXT), shown[""])
    target = before.number_in(after)
    for suffix, components in shown.items():
        target += components @ np.array([after.stride(part) for part in unit_outputs(playing.node, unit, suffix)])
    return _certain(before, after, target)
