"""Runs coagents that share a policy, and do not wait for each other, as one batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from coagent_rllib.engine.recording.boards import AT_ONCE
from coagent_rllib.engine.stepper import Chooser, Stepper
from coagent_rllib.network.coagent import PREV, sender_of
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import FLAG, MASK, Wiring


@dataclass(frozen=True, eq=False)
class Group(Node):
    """Stands for its members before a chooser, whose rows are then executions of any of them."""

    members: tuple[Node, ...] = ()


def grouped(wiring: Wiring) -> list[Node]:
    """Lists the turns of an atomic step. A group takes its turn in the place of its first member."""
    turns: list[list[Node]] = []
    place: dict[str, int] = {}  # of each coagent's turn
    open_groups: dict[tuple[str, bool], int] = {}
    for name, node in wiring.nodes.items():
        coagent = node.coagent
        key = (node.policy, name in wiring.flags)
        plain = (coagent.execute.always or name in wiring.flags) and not (
            coagent.execute_first or node.coagent.calls_function
        )
        fits = plain and coagent.units is None and coagent.learns and not coagent.latency and name not in wiring.played
        index = open_groups.get(key) if fits else None
        if index is None or any(place.get(source, -1) >= index for source in _read_now(node)):
            index = len(turns)
            turns.append([])
            if fits:
                open_groups[key] = index
        turns[index].append(node)
        place[name] = index
    return [nodes[0] if len(nodes) == 1 else Group(**vars(nodes[0]), members=tuple(nodes)) for nodes in turns]


def _read_now(node: Node) -> list[str]:
    return [sender_of(source) for source in node.coagent.inputs if not source.endswith(PREV)]


class GroupedStepper(Stepper):
    """Takes `decide` in groups. Its chooser must tell coagents apart by their policy alone."""

    def _bind(self) -> None:
        turns = grouped(self.wiring)
        self._schedule = (tuple(turns),) * self.wiring.network.substeps
        self._batches = {turn.name: _Batch(self, turn) for turn in turns if isinstance(turn, Group)}
        super()._bind()

    def start(self, node: Node) -> Any:
        return self._batches[node.name].start() if isinstance(node, Group) else Stepper.start(self, node)

    def execute(self, node: Node, choose: Any, everywhere: bool = False) -> None:
        if not isinstance(node, Group):
            return Stepper.execute(self, node, choose, everywhere)
        self._batches[node.name].execute(choose)
        self._changed = True
        self._action = None


class _Batch:
    """Keeps a group's outputs and executions side by side. Each member's arrays in the stepper are views of them."""

    def __init__(self, stepper: Stepper, group: Group) -> None:
        wiring = stepper.wiring
        names = [member.name for member in group.members]
        self._stepper, self._group = stepper, group
        self._held = np.zeros((stepper.size, len(names), 1, group.output.width), np.float32)
        self._executed = np.zeros((stepper.size, len(names)), bool)
        self._state = np.stack([stepper.model_state[name] for name in names], axis=1)
        for index, name in enumerate(names):
            stepper.model_state[name] = self._state[:, index]
            stepper.held[name] = stepper.given[name] = stepper.drawn[name] = self._held[:, index]
            stepper.executed[name] = stepper.delivered[name] = self._executed[:, index, None]
        self._inputs = np.stack([member.columns for member in group.members])
        self._flags = wiring.columns([name + FLAG for name in names]) if group.name in wiring.flags else None
        self._masks = wiring.columns([name + MASK for name in names]) if group.name in wiring.masks else None
        self._shown = [index for index, name in enumerate(names) if name in wiring.places]
        self._places = wiring.columns([names[index] for index in self._shown])

    def start(self) -> np.ndarray:
        self._executed[:] = True if self._flags is None else self._stepper.board.take(self._flags, 1)
        if self._stepper.signals.troubled or not self._all_have_a_choice():
            for member in self._group.members:  # each raises its own error, if it needs what is amiss
                self._stepper.start(member)
        return self._executed

    def execute(self, choose: Chooser) -> None:
        board, group, executed = self._stepper.board, self._group, self._executed
        envs, members = executed.nonzero()
        if not len(envs):
            return
        if executed.size * self._inputs.shape[1] <= AT_ONCE or not group.sparse:
            inputs = board.take(self._inputs, 1).reshape(executed.size, -1)
            self._draw(choose, inputs if len(envs) == executed.size else inputs[executed.ravel()], envs, members)
        else:
            size = max(1, AT_ONCE // self._inputs.shape[1])
            for part in (slice(first, first + size) for first in range(0, len(envs), size)):
                self._draw(choose, board[envs[part, None], self._inputs[members[part]]], envs[part], members[part])
        if self._shown:
            encoded = np.empty((len(board) * len(self._shown), len(self._places) // len(self._shown)), np.float32)
            group.output.encode(encoded, self._held[:, self._shown].reshape(len(encoded), 1, -1))
            board[:, self._places] = encoded.reshape(len(board), -1)

    def _draw(self, choose: Chooser, inputs: np.ndarray, envs: np.ndarray, members: np.ndarray) -> None:
        state = self._state[envs, members] if self._state.size else np.zeros((len(envs), 1, 0), np.float32)
        self._held[envs, members], state = choose(self._group, inputs, state, envs)
        if state.size:
            self._state[envs, members] = state

    def _all_have_a_choice(self) -> bool:
        if self._masks is None:
            return True
        masks = self._stepper.board.take(self._masks, 1).reshape(*self._executed.shape, -1)
        legal = np.add.reduceat(masks, np.cumsum((0, *self._group.output.sizes[:-1])), axis=-1).all(axis=-1)
        return bool((legal | ~self._executed).all())
