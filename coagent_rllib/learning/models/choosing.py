"""Draws coagents' outputs from their models."""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from coagent_rllib.engine.stepper import Chooser
from coagent_rllib.learning.models.distributions import Distribution
from coagent_rllib.learning.models.options import ModelOptions
from coagent_rllib.network.layout.blueprint import Blueprint
from coagent_rllib.network.layout.node import Node

Step = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # inputs and a state, to logits and the next


class ActingModel(Protocol):
    """What acting needs of a model. A `PolicyModel` is one, and so is a `FrozenModel`, which has no torch."""

    blueprint: Blueprint
    options: ModelOptions
    distribution: Distribution

    def sampling_step(self, one_row: bool = False) -> Step: ...

    def multiply_adds(self) -> float: ...


def chooser(
    models: Mapping[str, ActingModel],
    rng: np.random.Generator | None,
    one_row: bool = False,
    note: Callable[[Node, np.ndarray, np.ndarray | slice], None] | None = None,
) -> Chooser:
    """Draws outputs from the models' present weights. Without `rng` it takes the most likely ones.

    `note` is shown the logits behind each draw.
    """
    parts = {name: (model.sampling_step(one_row), model.distribution.draw) for name, model in models.items()}

    def choose(
        node: Node, inputs: np.ndarray, state: np.ndarray, rows: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        step, draw = parts[node.policy]
        logits, state = step(inputs, state)
        if note is not None:
            note(node, logits, rows)
        return draw(logits, rng), state

    return choose
