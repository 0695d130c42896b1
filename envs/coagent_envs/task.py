"""An env's dynamics as tables, which its single and its vector form both step."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

MOVES = ((-1, 0), (1, 0), (0, -1), (0, 1))  # up, down, left, right
Transitions = dict[int, dict[int, list[tuple[float, int, float, bool]]]]


@dataclass(frozen=True, eq=False)
class Task:
    """States are numbered from 0. Rewards, ends and starts have one row for each *phase*.

    A task whose goal moves has two phases. The second begins after `switch_after` episodes.
    """

    successors: np.ndarray  # [state, action, outcome]; the outcomes are equally likely
    rewards: np.ndarray  # [phase, state], on arrival
    ends: np.ndarray  # [phase, state]
    starts: np.ndarray  # [phase, choice]; the choices are equally likely
    observations: np.ndarray  # [state]
    cells: np.ndarray  # [state, 2]: row and column
    shape: tuple[int, int]
    switch_after: int | None = None

    def phase(self, episodes: np.ndarray) -> np.ndarray:
        """Returns the phase that follows that many episodes."""
        return np.zeros_like(episodes) if self.switch_after is None else 1 * (episodes >= self.switch_after)

    def start(self, phase: Any, rng: np.random.Generator) -> Any:
        return self.starts[phase, _draw(self.starts.shape[1], phase, rng)]

    def step(self, phase: Any, state: Any, action: Any, rng: np.random.Generator) -> tuple[Any, Any, Any]:
        """Returns the next state, the reward and whether the episode ends. Takes numbers, or arrays of one shape."""
        after = self.successors[state, action, _draw(self.successors.shape[2], state, rng)]
        return after, self.rewards[phase, after], self.ends[phase, after]

    @cached_property
    def transitions(self) -> list[Transitions]:
        """Returns, for each phase, the table `P` of Gymnasium's toy-text envs."""
        states, actions, _ = self.successors.shape
        return [
            {state: {a: self._outcomes(phase, state, a) for a in range(actions)} for state in range(states)}
            for phase in range(len(self.ends))
        ]

    def _outcomes(self, phase: int, state: int, action: int) -> list[tuple[float, int, float, bool]]:
        if self.ends[phase, state]:
            return [(1.0, state, 0.0, True)]
        outcomes = self.successors[state, action].tolist()
        return [
            (count / len(outcomes), after, float(self.rewards[phase, after]), bool(self.ends[phase, after]))
            for after, count in Counter(outcomes).items()
        ]


def _draw(choices: int, like: Any, rng: np.random.Generator) -> Any:
    if choices == 1:
        return 0
    # Several times faster than rng.integers on small batches.
    return (rng.random(like.shape) * choices).astype(np.intp) if np.ndim(like) else int(rng.random() * choices)


def number_cells(cells: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Returns the state in each cell, or -1 for a wall."""
    layout = np.full(shape, -1)
    layout[tuple(cells.T)] = np.arange(len(cells))
    return layout


def neighbours(cells: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Returns where each move leads, [state, action]. A wall or an edge leaves the agent in place."""
    padded = np.pad(number_cells(cells, shape), 1, constant_values=-1)
    targets = cells[:, None] + MOVES + 1
    found = padded[targets[..., 0], targets[..., 1]]
    return np.where(found < 0, np.arange(len(cells))[:, None], found)


def whole(value: Any, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, but is {value!r}.")
    return int(float(value))
