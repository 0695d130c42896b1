"""The execution rules, batched. Every env, sampler and policy steps a network through this class."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError, NonFiniteError, brief
from coagent_rllib.network.coagent import PREV
from coagent_rllib.network.infos import Infos
from coagent_rllib.network.rules import Function
from coagent_rllib.network.signals import Signals
from coagent_rllib.network.spaces import stack
from coagent_rllib.network.wiring import CLOCK, Node, Wiring

# Given a coagent, its inputs [B, features] and the env of each row, returns raw outputs [B, units, components].
Chooser = Callable[[Node, np.ndarray, np.ndarray | slice], np.ndarray]
ALL = slice(None)


class Stepper:
    """The state of one network in each of `size` envs.

    An episode is `restart`, `observe`, then for each atomic step `run` and `advance`, with `elapse` and
    `observe` after each env step. `run` is `draw` and `commit` for each coagent in order.
    """

    def __init__(self, wiring: Wiring, size: int, rng: np.random.Generator) -> None:
        self.wiring, self.size, self.rng = wiring, size, rng
        nodes = wiring.nodes
        self.board = np.zeros((size, wiring.width), np.float32)
        self.step = np.zeros(size, np.int64)
        self.time = np.zeros(size)  # that has passed in the episode, for a network with a duration
        self.duration = np.ones(size)  # of the last env step
        self.signals = Signals(wiring, self.board, self.step)
        self.held = {name: np.zeros((size, n.units, n.output.width), np.float32) for name, n in nodes.items()}
        self.executed = {name: np.zeros((size, node.units), bool) for name, node in nodes.items()}
        self._carried = [
            (wiring.places[name], wiring.places[name + PREV]) for name in nodes if name + PREV in wiring.places
        ]
        # Execute functions read values, not columns, so those of their inputs are kept as well.
        wanted = {
            s for node in nodes.values() if isinstance(node.coagent.execute, Function) for s in node.coagent.inputs
        }
        self._natural: dict[str, Any] = dict.fromkeys(wanted & wiring.encoders.keys())
        self._before = {name: self.held[name].copy() for name in nodes if name + PREV in wanted}

    def restart(self, rows: np.ndarray | slice = ALL) -> None:
        """Begins a new episode in those envs."""
        self.step[rows] = self.time[rows] = 0
        count = len(self.step[rows])
        for name, node in self.wiring.nodes.items():
            if name + PREV in self.wiring.places:  # any other is overwritten before it is read
                self.held[name][rows] = node.coagent.initial.draw(node.output, (count, node.units), self.rng)
                self._publish(node)
        self._roll_over()

    def observe(self, observation: Any, info: Infos, raw: Any = None) -> None:
        """Takes a batch of observations and their infos. Signals are read from `raw`, if connectors changed them."""
        wiring = self.wiring
        for source, encoder in wiring.encoders.items():
            view = wiring.network.views.get(source)
            out = self.board[:, wiring.places[source]]
            try:
                batch = view.apply(wiring.observation_space, observation, self.size) if view else observation
                encoder.write(out, batch)
            except CoagentError as error:
                raise CoagentError(f"view {source!r}: {error}" if view else str(error)) from None
            if np.count_nonzero(np.isfinite(out)) < out.size:
                row, column = np.argwhere(~np.isfinite(out))[0]
                raise NonFiniteError(
                    f"the env's observation is not finite: feature {column} of {source!r} is {out[row, column]}."
                )
            if source in self._natural:
                self._natural[source] = copy.deepcopy(batch)  # an env may reuse its buffer
        if wiring.flags or wiring.masks:
            self.signals.observe(observation if raw is None else raw, info)

    def elapse(self, terminated: np.ndarray, observation: Any, info: Infos, raw: Any = None) -> None:
        """After an env step of a network with a duration. It takes what `observe` does."""
        self.duration = self.signals.durations(observation if raw is None else raw, info, terminated)
        self.time += self.duration

    def observe_one(self, observation: Any, info: Mapping[str, Any], raw: Any = None) -> None:
        """`observe` for a single env that is not a vector env."""
        try:
            batch = stack(self.wiring.observation_space, [observation])
        except (ValueError, LookupError, TypeError):
            raise CoagentError(f"the observation {brief(observation)} does not fit the observation space.") from None
        self.observe(batch, [info], [observation if raw is None else raw])

    def draw(self, node: Node) -> np.ndarray:
        """Decides which envs and units execute: [N, units]."""
        executed = self.executed[node.name]
        chance = node.coagent.execute.chance(self, node.name)
        if isinstance(chance, float) and chance == 1:
            executed.fill(True)
        elif isinstance(chance, np.ndarray) and chance.dtype == bool:
            executed[:] = chance
        else:
            np.less(self.rng.random(executed.shape, np.float32), chance, out=executed)
        if node.coagent.execute_first and np.count_nonzero(self.step) < self.size:
            executed |= (self.step == 0)[:, None]
        if node.name in self.wiring.masks:
            self.signals.require_mask(node.name, executed)
        return executed

    def inputs(self, node: Node, rows: np.ndarray | slice = ALL) -> np.ndarray:
        columns = self.board.take(node.columns, axis=1)
        return columns if rows is ALL else columns[rows]

    def commit(self, node: Node, raw: np.ndarray, rows: np.ndarray | slice = ALL) -> None:
        """Takes new outputs for `rows`. Units that do not execute hold their old ones."""
        held = self.held[node.name]
        held[rows] = np.where(self.executed[node.name][rows][:, :, None], raw, held[rows])
        self._publish(node)

    def run(self, choose: Chooser) -> None:
        """Gives each coagent its turn, and asks `choose` only for the envs in which it executes."""
        for node in self.wiring.nodes.values():
            self.turn(node, choose)

    def turn(self, node: Node, choose: Chooser) -> None:
        executed = self.draw(node)
        count = np.count_nonzero(executed)
        if count == executed.size:
            self.held[node.name][:] = choose(node, self.inputs(node), ALL)
            self._publish(node)
        elif count and node.units == 1:  # no unit of these rows holds
            rows = executed.nonzero()[0]
            self.held[node.name][rows] = choose(node, self.inputs(node, rows), rows)
            self._publish(node)
        elif count:
            rows = np.nonzero(executed.any(axis=1))[0]
            self.commit(node, choose(node, self.inputs(node, rows), rows), rows)

    def action(self) -> Any:
        return self.wiring.actions.build(self.held)

    def advance(self) -> None:
        """Ends the atomic step."""
        self.step += 1
        self._roll_over()

    def state(self) -> np.ndarray:
        """What the shared critic reads."""
        return self.board.take(self.wiring.state_columns, axis=1)

    def cost(self) -> np.ndarray:
        """[N]: what this atomic step's executions take from the training reward."""
        return execution_cost(self.wiring, self.executed, (self.size,))

    def gave(self, name: str, value: int) -> np.ndarray:
        return self.executed[name] & (self.held[name][:, :, 0] == value - int(self.wiring.nodes[name].output.low[0]))

    def flagged(self, name: str) -> np.ndarray:
        return self.signals.flagged(name)

    def natural(self, source: str) -> np.ndarray:
        """`NAME` or `NAME@prev` as values of its space: [N, ...], or [N, units, ...] for a population."""
        node = self.wiring.nodes[source.removesuffix(PREV)]
        batch = node.output.natural((self.held if source == node.name else self._before)[node.name])
        return batch[:, 0] if node.coagent.units is None else batch

    def natural_inputs(self, name: str) -> dict[str, Any]:
        sources = self.wiring.nodes[name].coagent.inputs
        return {
            source: self._natural[source] if source in self._natural else self.natural(source) for source in sources
        }

    def _publish(self, node: Node) -> None:
        if (place := self.wiring.places.get(node.name)) is not None:
            flat = node.output.seen(self.held[node.name]).reshape(self.size, -1)
            self.wiring.segments[node.name][0].write(self.board[:, place], flat)

    def _roll_over(self) -> None:
        self._carry()
        self._set_clock()

    def _carry(self) -> None:
        for now, before in self._carried:
            self.board[:, before] = self.board[:, now]
        for name, kept in self._before.items():
            kept[:] = self.held[name]

    def _set_clock(self) -> None:
        if self.wiring.clock.width:
            self.wiring.clock.write(self.board[:, self.wiring.places[CLOCK]], self.step)


def execution_cost(wiring: Wiring, executed: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The total cost of executions [*shape, units]."""
    total = np.zeros(shape)
    for name, node in wiring.nodes.items():
        if node.coagent.execution_cost:
            total += node.coagent.execution_cost * executed[name].sum(axis=-1)
    return total


def require_finite_reward(reward: Any) -> None:
    if np.count_nonzero(finite := np.isfinite(reward)) < finite.size:
        raise NonFiniteError(f"the env's reward is not finite: {np.asarray(reward)[~finite].flat[0]}.")
