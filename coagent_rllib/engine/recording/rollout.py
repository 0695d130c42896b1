"""What a sampler hands to the learner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from coagent_rllib.engine.recording.boards import PackedBoards, blank_boards, columns_of, rows_of, select
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring

_NOT_BY_STEP = ("substeps", "final", "episodes", "drawn_by", "version", "agent_returns")


@dataclass(eq=False)
class Rollout:
    """Holds atomic steps of N envs, time-major. A column may hold several episodes, or parts of them."""

    substeps: int
    board: Any  # [T, N, F] as it stood when every coagent had had its turn: an array, or `PackedBoards`
    outputs: dict[str, np.ndarray]  # [T, N, units, components], raw, on the step on which they were drawn
    executed: dict[str, np.ndarray]  # [T, N, units]
    step: np.ndarray  # [T, N] atomic steps since the episode began, counted across rollouts
    reward: np.ndarray  # [T, N] the env's; 0 where it did not move
    valid: np.ndarray  # [T, N] false where an env was resetting or idle
    ends: np.ndarray  # [T, N] the last step of an episode, or of its part in this rollout
    terminated: np.ndarray  # [T, N]
    final: np.ndarray  # [K, F] the next board after each end that is no termination, in row order
    episodes: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))  # return and length of each finished one
    seen: dict[str, np.ndarray] | None = None  # [T, N, features], where connectors may have changed the inputs
    duration: np.ndarray | None = None  # [T, N] of the env step, where it moved; None if the network has none
    time: np.ndarray | None = None  # [T, N] the durations of the episode's earlier env steps, added up
    drawn_by: str | None = None  # the fingerprint of the weights that drew its outputs, if any did
    on_policy: dict[str, np.ndarray] | None = None  # [T, N] false for a turn that failed, or that other weights took
    logits: dict[str, np.ndarray] | None = None  # [T, N, units, width] behind the draws, where they were kept
    own_rewards: np.ndarray | None = None  # [T, N, channels] that coagents learn from in place of `reward`
    agent_returns: dict[Any, np.ndarray] | None = None  # of a multi-agent env: by agent, one for each of `episodes`
    latency: dict[str, np.ndarray] | None = None  # [T, N, units] of the execution that starts there, if there is one
    # For a rollout that is learned from more than once, or by later weights than those that drew it:
    version: float | None = None  # the updates that those weights had had, as a mean over its steps
    log_probability: np.ndarray | None = None  # [T, N] of all outputs that were drawn there, when they were
    log_ratio: np.ndarray | None = None  # [T, N] how much higher that is now; None while the weights are the same

    @classmethod
    def blank(cls, wiring: Wiring, length: int, envs: int) -> "Rollout":
        shape = (length, envs)
        nodes = wiring.nodes
        return cls(
            substeps=wiring.network.substeps,
            board=blank_boards(wiring, shape),
            outputs={name: np.zeros((*shape, n.units, n.output.width), np.float32) for name, n in nodes.items()},
            executed={name: np.zeros((*shape, node.units), bool) for name, node in nodes.items()},
            step=np.zeros(shape, np.int64),
            reward=np.zeros(shape),
            valid=np.zeros(shape, bool),
            ends=np.zeros(shape, bool),
            terminated=np.zeros(shape, bool),
            final=np.zeros((0, wiring.width), np.float32),
            duration=None if wiring.network.duration is None else np.ones(shape),
            time=None if wiring.network.duration is None else np.zeros(shape),
            own_rewards=np.zeros((*shape, len(wiring.rewards))) if wiring.rewards else None,
            latency={name: np.zeros((*shape, n.units), np.int32) for name, n in wiring.delayed.items()} or None,
        )

    @classmethod
    def chain(cls, parts: Sequence["Rollout"]) -> "Rollout":
        """Joins rollouts of equally many envs along time. Each ends its own episodes, so no credit crosses."""

        def join(items: list[Any]) -> Any:
            if isinstance(items[0], PackedBoards):
                return PackedBoards.chain(items)
            if isinstance(items[0], dict):
                return {name: np.concatenate([item[name] for item in items]) for name in items[0]}
            return np.concatenate(items) if isinstance(items[0], np.ndarray) else items[0]

        known = [part.agent_returns for part in parts if part.agent_returns]
        joined = {key: join([vars(part)[key] for part in parts]) for key in vars(parts[0]) if key != "agent_returns"}
        return cls(**joined, agent_returns=join(known) if known else None)

    def resize(self, length: int) -> None:
        """Cuts the time axis, or extends it with invalid steps."""

        def fit(array: np.ndarray) -> np.ndarray:
            if length <= len(array):
                return array[:length]
            longer = np.zeros((length, *array.shape[1:]), array.dtype)
            longer[: len(array)] = array
            return longer

        vars(self).update(self._mapped(fit))

    def split(self, most: int) -> list["Rollout"]:
        """Makes at most that many parts, none of which cuts an episode. They leave out `episodes`."""
        envs = self.valid.shape[1]
        if envs > 1:
            edges = np.unique(np.linspace(0, envs, most + 1).astype(int))
            places = [(slice(None), slice(*pair)) for pair in pairwise(edges)]
        else:
            starts = np.append(0, np.flatnonzero(self.ends) + 1)
            edges = np.unique(starts[np.linspace(0, len(starts) - 1, most + 1).astype(int)])
            places = [(slice(*pair), slice(None)) for pair in pairwise(edges)]
        unfinished = self.ends & ~self.terminated
        number = unfinished.cumsum().reshape(unfinished.shape) - 1

        def part(place: tuple[slice, slice]) -> "Rollout":
            used = self.valid[place].nonzero()[0][-1] + 1
            taken = self._mapped(lambda array: np.ascontiguousarray(array[place][:used]))
            return replace(
                self,
                **taken,
                final=self.final[number[place][unfinished[place]]],
                episodes=np.zeros((0, 2)),
                agent_returns=None,
            )

        return [part(place) for place in places if self.valid[place].any()]

    def _mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> dict[str, Any]:
        """Changes every field that begins with the axes [T, N]."""
        found = {key: value for key, value in vars(self).items() if key not in _NOT_BY_STEP and value is not None}

        def mapped(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: change(array) for name, array in value.items()}
            return value.mapped(change) if isinstance(value, PackedBoards) else change(value)

        return {key: mapped(value) for key, value in found.items()}

    @property
    def moved(self) -> np.ndarray:
        """Marks the atomic steps [T, N] on which the env moved."""
        return self.step % self.substeps == self.substeps - 1

    def executions(self, name: str) -> np.ndarray:
        """Returns the flat positions of the valid steps on which any unit of that coagent executed."""
        valid = self.valid if self.on_policy is None else self.valid & self.on_policy[name]
        return np.flatnonzero(self.executed[name].any(axis=-1) & valid)

    def inputs(self, node: Node, positions: np.ndarray) -> np.ndarray:
        """Returns what its model read there: the inputs, any mask, and any state."""
        if self.seen is not None:
            return rows_of(self.seen[node.name], positions)
        return columns_of(self.board, node.row, positions)

    def select_inputs(self, node: Node, positions: np.ndarray) -> Any:
        """Returns `inputs`, or a `Selection` in their place if they are wide."""
        if self.seen is not None:
            return self.inputs(node, positions)
        return select(self.board, node.row, positions, lazily=node.sparse)

    # RLlib counts what a runner returns through these two.
    def env_steps(self) -> int:
        return int(np.count_nonzero(self.moved & self.valid))

    def agent_steps(self) -> int:
        return sum(int(np.count_nonzero(executed[self.valid])) for executed in self.executed.values())
