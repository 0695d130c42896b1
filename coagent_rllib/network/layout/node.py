"""One coagent of a network that is bound to an env's spaces."""

from dataclasses import dataclass

import numpy as np

from coagent_rllib.network.coagent import CheckedCoagent
from coagent_rllib.network.layout.forms import Forms
from coagent_rllib.network.layout.outputs import Output


@dataclass(frozen=True, eq=False)
class Node:
    """A coagent whose output and inputs are known."""

    name: str
    coagent: CheckedCoagent
    policy: str  # "" for a function
    output: Output  # what its model or function gives
    forms: Forms
    units: int
    columns: np.ndarray  # of its model's inputs and its mask
    row: np.ndarray  # those, and then the columns of its model's state
    channel: int = 0  # the reward that it learns from: 0 for the team's, and else 1 + its place in `Wiring.rewards`
    sparse: bool = False  # whether it reads a long one-hot constant, which is too dear to copy for each execution

    @property
    def shown(self) -> Output:
        """What its readers and the env get."""
        return self.forms.shown

    @property
    def slots(self) -> int:
        return slots_of(self.coagent)


def slots_of(coagent: CheckedCoagent) -> int:
    """Counts the executions of one unit that can be under way in simulated time."""
    return min(coagent.concurrency, coagent.latency.high)
