"""What the coagents of one network read and write in each of N envs, and how the envs' observations enter it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from coagent_rllib.engine.playback import Playback
from coagent_rllib.engine.rewards import RewardReader
from coagent_rllib.engine.signals import SignalReader
from coagent_rllib.errors import CoagentError, NonFiniteError, brief, located
from coagent_rllib.network.coagent import AGE, AHEAD, LAST_REWARD, PREV, sender_of
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import ENV_STATE, Wiring
from coagent_rllib.parsing.spaces import copy_rows, stack
from coagent_rllib.simulators.infos import Infos, by_env

ALL = slice(None)
_SHORT = 64  # Python checks an observation of up to so many features faster than NumPy does


class Blackboard:
    """Holds the board, and beside it each coagent's raw outputs and recurrent state.

    Without `for_critic`, the columns that no policy reads stay at 0.
    """

    def __init__(self, wiring: Wiring, size: int, for_critic: bool = True) -> None:
        self.wiring = wiring
        self.size = size
        nodes = wiring.nodes
        self.board = np.zeros((size, wiring.width), np.float32)
        self.step = np.zeros(size, np.int64)  # atomic steps since the episode began
        self.time = np.zeros(size)  # that has passed in the episode, for a network with a duration
        self.duration = np.ones(size)  # of the last env step
        self.signals = SignalReader(wiring, self.board, self.step)
        self.rewards = RewardReader(wiring, size)
        self.held = {name: np.zeros((size, n.units, n.shown.width), n.forms.dtype) for name, n in nodes.items()}
        self.executed = {name: np.zeros((size, node.units), bool) for name, node in nodes.items()}
        self.playbacks = {name: Playback(node, size) for name, node in wiring.played.items()}
        # An output is drawn, then given, which is after any latency, and then held as the value that shows. For most
        # coagents these are one array, and to execute is to deliver.
        self.given = self.held | {name: playback.given for name, playback in self.playbacks.items()}
        self.drawn = self.given | {name: self.given[name].copy() for name in wiring.delayed}
        self.delivered = self.executed | {name: self.executed[name].copy() for name in wiring.delayed}
        self.model_state = {
            name: wiring.blueprints[node.policy].initial_state(size) for name, node in wiring.learners.items()
        }
        # Functions read values, not columns, so those of their inputs are kept as well.
        readers = [node.coagent for node in nodes.values() if node.coagent.calls_function or not node.coagent.learns]
        wanted = {source for coagent in readers for source in coagent.inputs}
        self._natural: dict[str, Any] = dict.fromkeys(wanted & {*wiring.encoders, *wiring.unencoded})
        self._before = {name: self.held[name].copy() for name in nodes if name + PREV in wanted}
        views = wiring.network.views
        self._fixed = {source for source in wiring.encoders if source in views and views[source].value is not None}
        encoded = wiring.encoders.keys() if for_critic else wiring.encoders.keys() & wiring.read_by_models
        encoded = encoded - self._fixed - (wiring.aliases if "obs" in encoded else set())
        self._encoded = [source for source in wiring.encoders if source in encoded]
        self.clear()
        space = wiring.observation_space
        only_copied = self._encoded == ["obs"] and not (self._natural or wiring.reads_signals or wiring.env_state_space)
        short = isinstance(space, Box) and len(space.shape) == 1 and space.shape[0] <= _SHORT
        self._copied_shape = space.shape if only_copied and short else None

    def _bind(self) -> None:
        """Makes what refers to the arrays' memory, which a copy must make anew."""
        self._copied_into = self.board[0, self.wiring.places.get("obs", ALL)]

    def clear(self) -> None:
        """Leaves nothing on the board but the views that never change."""
        self.board[:] = 0
        for source in self._fixed:
            values = np.full(self.size, self.wiring.network.views[source].value)
            self.wiring.encoders[source].write(self.board[:, self.wiring.places[source]], values)

    def observe(self, observation: Any, info: Infos, raw: Any = None) -> None:
        """Takes a batch of observations and their infos. Signals are read from `raw`, if connectors changed them."""
        wiring = self.wiring
        for source in self._encoded:
            out = self.board[:, wiring.places[source]]
            batch = self._viewed(source, observation, out)
            if np.count_nonzero(np.isfinite(out)) < out.size:
                row, column = np.argwhere(~np.isfinite(out))[0]
                raise NonFiniteError(
                    f"the env's observation is not finite: feature {column} of {source!r} is {out[row, column]}."
                )
            if source in self._natural:
                self._natural[source] = batch
        for source in self._natural:
            if source not in self._encoded:
                self._natural[source] = self._viewed(source, observation)
        if wiring.reads_signals:
            self.signals.observe(observation if raw is None else raw, info)
        if wiring.env_state_space is not None:
            states = stack(wiring.env_state_space, [own[ENV_STATE] for own in by_env(info, self.size)])
            with located(label="the env's state()"):
                wiring.env_state_encoder.write(out := self.board[:, wiring.places[ENV_STATE]], states)
            if not np.isfinite(out).all():
                raise NonFiniteError(f"the env's state() is not finite: {brief(states)}.")

    def _viewed(self, source: str, observation: Any, out: np.ndarray | None = None) -> Any:
        """Returns the observation or a view of it, and encodes that into `out`."""
        view = self.wiring.network.views.get(source)
        try:
            batch = view.apply(self.wiring.observation_space, observation, self.size) if view else observation
            if out is not None:
                self.wiring.encoders[source].write(out, batch)
        except CoagentError as error:
            raise CoagentError(f"view {source!r}: {error}" if view else str(error)) from None
        return batch

    def observe_one(self, observation: Any, info: Mapping[str, Any], raw: Any = None) -> None:
        """Takes the observation of a single env that is not a vector env."""
        if type(observation) is np.ndarray and observation.shape == self._copied_shape:
            self._copied_into[...] = observation
            if math.isfinite(sum(self._copied_into.tolist())):
                return
        try:
            batch = stack(self.wiring.observation_space, [observation])
        except (ValueError, LookupError, TypeError):
            raise CoagentError(f"the observation {brief(observation)} does not fit the observation space.") from None
        self.observe(batch, [info], [observation if raw is None else raw])

    def elapse(self, terminated: np.ndarray, observation: Any, info: Infos) -> None:
        """Adds the duration of the env step just taken, for a network that has one."""
        self.duration = self.signals.durations(observation, info, terminated)
        self.time += self.duration

    def earn(self, reward: np.ndarray | float) -> None:
        """Takes the team's reward for the env step just taken, for the coagents that read it."""
        if (place := self.wiring.places.get(LAST_REWARD)) is not None:
            self.board[:, place.start] = reward

    def inputs(self, node: Node) -> np.ndarray:
        return self.board.take(node.columns, 1)

    def critic_inputs(self) -> np.ndarray:
        return self.board.take(self.wiring.public_columns, 1)

    def function_inputs(self, node: Node, rows: np.ndarray) -> dict[str, Any]:
        """Copies what a function reads in those envs, as values of each input's space.

        A population's have an axis of units, after that of the envs.
        """
        return {source: self._values(source, rows) for source in node.coagent.inputs}

    def _values(self, source: str, rows: np.ndarray) -> Any:
        if source in self._natural:
            space = self.wiring.space_of(source)
            assert space is not None
            try:
                return copy_rows(space, self._natural[source], rows)
            except (ValueError, LookupError, TypeError):
                raise CoagentError(
                    f"{source} is {brief(self._natural[source])}, which does not fit its space."
                ) from None
        if source == LAST_REWARD:
            return self.board[rows, self.wiring.places[source].start]
        node = self.wiring.nodes[sender_of(source)]
        place = rows if node.coagent.units is not None else (rows, 0)
        if source.endswith(AGE):
            return self.playbacks[node.name].age[place]
        if source.endswith(AHEAD):
            return node.forms.ahead.natural(self.playbacks[node.name].ahead()[place])
        return node.shown.natural((self.held if source == node.name else self._before)[node.name][place])


def execution_cost(wiring: Wiring, executed: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Adds up what the executions [*shape, units] take from the training reward."""
    total = np.zeros(shape)
    for name, node in wiring.nodes.items():
        if node.coagent.execution_cost:
            total += node.coagent.execution_cost * executed[name].sum(axis=-1)
    return total
