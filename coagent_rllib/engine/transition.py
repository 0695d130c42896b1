"""What an observer is shown: each atomic step's decisions, and each env step's outcome.

Arrays have one row for each env. They are the engine's own and change as it goes on, so copy what must last.
"""

from typing import Any, NamedTuple

import numpy as np

from coagent_rllib.simulators.copies import Answer


class AtomicStep(NamedTuple):
    """The network, when every coagent has had its turn. The dicts are by coagent."""

    valid: np.ndarray  # whether the step counts
    board: np.ndarray
    step: np.ndarray  # atomic steps since the episode began
    time: np.ndarray  # that has passed in the episode, for a network with a duration
    executed: dict[str, np.ndarray]  # [N, units]
    drawn: dict[str, np.ndarray]  # [N, units, components] the raw outputs of the last executions
    held: dict[str, np.ndarray]  # those that show, which differ under a latency, a chunk or a correction
    latency: dict[str, np.ndarray]  # [N, units] of the last executions, for the coagents that have one

    def copy(self) -> "AtomicStep":
        return AtomicStep(*map(_copied, self))


def _copied(field: Any) -> Any:
    if isinstance(field, dict):
        return {name: array.copy() for name, array in field.items()}
    return field.copy()


class Transition(NamedTuple):
    """One env step. All but `answer` are 0 or false where the step did not count."""

    answer: Answer  # the envs' own, with the team's reward
    valid: np.ndarray
    reward: np.ndarray  # the team's
    own_rewards: np.ndarray | None  # [N, channels] that coagents learn from in its place
    duration: np.ndarray
    terminated: np.ndarray
    done: np.ndarray  # whether the episode is over
    ends: np.ndarray  # whether it is over, or a fragment cuts it here
    unfinished: np.ndarray  # whether it ends without a termination, so that a value must stand for the rest
    board: np.ndarray  # where `unfinished`, with the observation after the step
    # Of the episodes so far, this step included.
    returns: np.ndarray
    lengths: np.ndarray
    agents: list[Any]
    agent_returns: np.ndarray | None  # [N, agents], if the env has rewards by agent
    episode: np.ndarray  # their numbers, in the order in which they began


class Observer:
    """Looks on while a loop runs, and changes nothing in it."""

    def on_start(self, envs: int) -> None:
        """Runs when all envs begin an episode together."""

    def on_atomic_step(self, step: AtomicStep) -> None: ...

    def on_env_step(self, transition: Transition) -> None: ...
