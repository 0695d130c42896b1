"""The execution rules for one env, where NumPy's calls cost more than their work."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from coagent_rllib.network.rules import ALWAYS, Every, When
from coagent_rllib.network.spaces import pick
from coagent_rllib.network.stepper import ALL, Chooser, Stepper
from coagent_rllib.network.wiring import Node, Wiring

_SHORT = 64  # Python checks an observation of up to so many features faster than NumPy does


class SingleStepper(Stepper):
    """Draws what a `Stepper` of size 1 draws, but a step on which coagents hold does no work for them.

    Whatever has no shortcut, bad input included, goes the general way.
    """

    def __init__(self, wiring: Wiring, rng: np.random.Generator) -> None:
        super().__init__(wiring, 1, rng)
        space = wiring.observation_space
        only_copied = list(wiring.encoders) == ["obs"] and not (self._natural or wiring.flags or wiring.masks)
        short = isinstance(space, spaces.Box) and len(space.shape) == 1 and space.shape[0] <= _SHORT
        self._copied_shape = space.shape if only_copied and short else None
        self._copied_place = 0, wiring.places.get("obs", ALL)
        self._read = wiring.places.keys() | wiring.actions.outputs.keys()
        self._turns = [
            (node, self.executed[name], self.held[name], *self._shortcut(node)) for name, node in wiring.nodes.items()
        ]
        self._moved = True  # an output that a later step reads has changed
        self._action: Any = None  # while no acting coagent has executed

    def _shortcut(self, node: Node) -> tuple[type | None, Any, int]:
        """The kind of a rule that needs no draw, and what to compare to learn whether the coagent executes."""
        rule = node.coagent.execute
        if node.units > 1 or node.name in self.wiring.masks:
            return None, None, 0
        if type(rule) is When and (gate := self.wiring.nodes[rule.when]).units == 1:
            return When, (self.held[gate.name], self.executed[gate.name]), rule.equals - int(gate.output.low[0])
        if type(rule) is Every:
            return Every, rule.every, rule.offset
        return (Every, 1, 0) if rule == ALWAYS else (None, None, 0)

    def observe_one(self, observation: Any, info: Mapping[str, Any], raw: Any = None) -> None:
        if type(observation) is np.ndarray and observation.shape == self._copied_shape:
            out = self.board[self._copied_place]
            out[...] = observation
            if math.isfinite(sum(out.tolist())):
                return
        super().observe_one(observation, info, raw)

    def run(self, choose: Chooser) -> None:
        step = self.step.item()
        for node, executed, held, kind, source, value in self._turns:
            if kind is None:
                self.turn(node, choose)
                continue
            due = step % source == value if kind is Every else source[0].item() == value and source[1].item()
            executed[0, 0] = due = due or (step == 0 and node.coagent.execute_first)
            if due:
                held[...] = choose(node, self.board.take(node.columns, 1), ALL)
                if node.name in self._read:
                    self._publish(node)

    def advance(self) -> None:
        self.step[0] = self.step.item() + 1
        if self._moved:
            self._carry()
            self._moved = False

    def state(self) -> np.ndarray:
        self._set_clock()  # which only a critic reads
        return super().state()

    def action_one(self) -> Any:
        """The env's action, which the caller may keep or change."""
        if self._action is None:
            self._action = pick(self.wiring.action_space, self.action(), 0)
        return self._action.copy() if type(self._action) is np.ndarray else copy.deepcopy(self._action)

    def _publish(self, node: Node) -> None:
        if node.name in self.wiring.actions.outputs:
            self._action = None
        if node.name in self.wiring.places:
            self._moved = True
            super()._publish(node)
