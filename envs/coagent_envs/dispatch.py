"""Machines that take jobs of very different lengths and pay, and come free at different times."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Dict, Discrete

from coagent_envs.drawing import RENDER_MODES, check_mode, draw_shift
from coagent_envs.task import whole

JOBS = ("wait", "short", "medium", "long")
PAY = (0.0, 1.5, 3.0, 4.0)
LENGTHS = ((1, 1, 3, 10), (1, 1, 6, 9), (1, 3, 3, 12))  # of each job, on each machine
# A free machine's state is one of four equally likely offers. A busy one's is 3 plus the time that it has left.
OFFERS = ((1, 0, 0, 1), (1, 1, 0, 1), (1, 0, 1, 1), (1, 1, 1, 1))
_FREE = len(OFFERS)
_STATES = _FREE + max(map(max, LENGTHS)) - 1


def _move(states: Sequence[int], jobs: Sequence[int]) -> tuple[list[int], int]:
    """Returns the time that each machine has left once the next one comes free, and the time until then."""
    left = [
        own[job] if state < _FREE else state - _FREE + 1 for own, state, job in zip(LENGTHS, states, jobs, strict=False)
    ]
    elapsed = min(left)
    return [time - elapsed for time in left], elapsed


def _taken(states: Sequence[int], jobs: Sequence[int]) -> list[int]:
    """Returns the jobs that are taken. One not on offer, or a busy machine's answer, counts as waiting."""
    return [job if state < _FREE and OFFERS[state][job] else 0 for state, job in zip(states, jobs, strict=True)]


class Dispatch(gym.Env):
    """Schedules jobs, as a joint env. A step lasts until the next machine comes free: `info["elapsed"]`.

    A free machine waits for one unit of time, or takes a job. The long job is always on offer, and the short and the
    medium one each half of the time. A job pays when it is taken, for the part that fits into the `shift`.

    The long job pays most for a decision and least for its time. So discounting by decisions earns about half of
    `optimum()`, the best expected return.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 6}  # noqa: RUF012 (Gymnasium's own attribute)

    def __init__(self, machines: int = 3, shift: int = 100, render_mode: str | None = None) -> None:
        self.machines = [f"machine_{index}" for index in range(whole(machines, "machines", 1, len(LENGTHS)))]
        self.shift, self.render_mode = whole(shift, "shift", 1, 10**9), check_mode(render_mode)
        self.observation_space = Dict({name: Discrete(_STATES) for name in self.machines})
        self.action_space = Dict({name: Discrete(len(JOBS)) for name in self.machines})
        self._states: list[int] = []
        self._time, self._log = 0, list[tuple[int, int, int, int]]()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._time, self._log = 0, []
        return self._arrive([0] * len(self.machines), 0)

    def step(self, action: Mapping[str, Any]) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._states:
            raise gym.error.ResetNeeded("call reset() before step().")
        jobs = [int(action[name]) for name in self.machines]
        if not 0 <= min(jobs) <= max(jobs) < len(JOBS):
            raise ValueError(f"the action {action!r} is outside {self.action_space}.")
        jobs, reward = _taken(self._states, jobs), 0.0
        for machine, job in enumerate(jobs):
            if job:
                length = LENGTHS[machine][job]
                reward += PAY[job] * min(1, max(0, self.shift - self._time) / length)  # for the part within the shift
                if self.render_mode:
                    self._log.append((machine, self._time, length, job))
        left, elapsed = _move(self._states, jobs)
        self._time += elapsed
        observation, info = self._arrive(left, elapsed)
        return observation, reward, False, self._time >= self.shift, info

    def render(self) -> Any:
        if not self._states:
            raise gym.error.ResetNeeded("call reset() before render().")
        return self.render_mode and draw_shift(len(self.machines), self._log, self._time, self.render_mode)

    def optimum(self) -> float:
        """Computes the best expected return of a shift, for machines that could also see the time."""
        total = 0.0
        for lengths in LENGTHS[: len(self.machines)]:
            worth = [0.0]  # of a machine that is free with that much time left
            for left in range(1, self.shift + 1):
                gains = [pay * min(1, left / n) + worth[max(0, left - n)] for pay, n in zip(PAY, lengths, strict=True)]
                worth.append(sum(max(itertools.compress(gains, offer)) for offer in OFFERS) / len(OFFERS))
            total += worth[-1]
        return total

    @cached_property
    def P(self) -> "_Table":
        """The table by row-major numbers of states and actions, without the shift's end. The fifth item is the info."""
        return _Table(len(self.machines))

    @property
    def initial_state_distrib(self) -> np.ndarray:
        free = np.all(np.indices([_STATES] * len(self.machines)) < _FREE, axis=0).ravel()
        return free / free.sum()

    def info_of(self, state: int) -> dict[str, Any]:
        return self._info(np.unravel_index(state, [_STATES] * len(self.machines)))

    def _arrive(self, left: list[int], elapsed: int) -> tuple[Any, dict[str, Any]]:
        self._states = [_FREE - 1 + time if time else int(self.np_random.random() * _FREE) for time in left]
        return dict(zip(self.machines, self._states, strict=True)), self._info(self._states) | {
            "elapsed": float(elapsed)
        }

    def _info(self, states: Sequence[Any]) -> dict[str, Any]:
        return {
            name: {"acts": bool(state < _FREE), "action_mask": np.array(OFFERS[min(state, _FREE - 1)], np.int8)}
            for name, state in zip(self.machines, states, strict=True)
        }


class _Table(Mapping[int, dict[int, list[Any]]]):
    """Works out a state's moves when they are asked for: all of them together would be millions."""

    def __init__(self, machines: int) -> None:
        self._shape = [_STATES] * machines
        self._last: tuple[int, dict[int, list[Any]]] = (-1, {})

    def __len__(self) -> int:
        return math.prod(self._shape)

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __getitem__(self, state: int) -> dict[int, list[Any]]:
        if not 0 <= state < len(self):
            raise KeyError(state)
        if self._last[0] != state:
            states = [int(own) for own in np.unravel_index(state, self._shape)]
            actions = [tuple(_taken(states, jobs)) for jobs in np.ndindex(*[len(JOBS)] * len(states))]
            outcomes = {jobs: self._outcomes(states, jobs) for jobs in set(actions)}
            self._last = state, {number: outcomes[jobs] for number, jobs in enumerate(actions)}
        return self._last[1]

    def _outcomes(self, states: list[int], jobs: tuple[int, ...]) -> list[Any]:
        left, elapsed = _move(states, jobs)
        afters = list(itertools.product(*([_FREE - 1 + time] if time else range(_FREE) for time in left)))
        numbers = np.ravel_multi_index(tuple(np.transpose(afters)), self._shape).tolist()
        pay, info = sum(PAY[job] for job in jobs), {"elapsed": float(elapsed)}
        return [(1 / len(numbers), after, pay, False, info) for after in numbers]
