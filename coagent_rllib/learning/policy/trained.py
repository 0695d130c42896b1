"""A trained network that acts on its own, without Ray."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.models import PolicyModel, chooser
from coagent_rllib.learning.policy import files
from coagent_rllib.network.network import Network
from coagent_rllib.network.spaces import pick
from coagent_rllib.network.stepper import Stepper
from coagent_rllib.network.wiring import Wiring


class CoagentPolicy:
    """Call `reset` at the start of each episode, and `act` once for each env step.

    Get one from `load` or `from_algorithm`.
    """

    def __init__(self, wiring: Wiring, models: Mapping[str, PolicyModel], env: Mapping[str, Any] | None = None) -> None:
        self.wiring, self.models = wiring, dict(models)
        self.trained_on = env  # {"id": ..., "config": ...}, where that is known
        self._stepper = Stepper(wiring, 1, np.random.default_rng())
        self.reset()

    @classmethod
    def load(cls, path: str | os.PathLike[str], network: Network | None = None) -> "CoagentPolicy":
        """Opens a policy folder, or the run folder or checkpoint that holds one.

        A file holds no code, so a network with Python functions or modules must be passed in again.
        """
        return cls(*files.read(Path(path), network))

    @classmethod
    def from_algorithm(cls, algorithm: Any) -> "CoagentPolicy":
        """A copy of a live RLlib Algorithm's present weights."""
        if not hasattr(getattr(getattr(algorithm, "config", None), "learner_class", None), "policy"):
            raise CoagentError(f"{type(algorithm).__name__} is not an Algorithm that trains a coagent network.")
        results = algorithm.learner_group.foreach_learner(lambda learner: learner.policy())
        return cls(*next(iter(results)).get())

    @property
    def network(self) -> Network:
        return self.wiring.network

    def save(self, path: str | os.PathLike[str]) -> None:
        files.write(Path(path), self.wiring, self.models, self.trained_on)

    def reset(self, seed: int | None = None) -> None:
        if seed is not None:
            # Not default_rng(seed): an env reset with the same seed would draw the same numbers.
            self._stepper.rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
        self._stepper.restart()
        self._choosers: dict[bool, Any] = {}

    def act(self, observation: Any, info: Mapping[str, Any] | None = None, *, greedy: bool = False) -> Any:
        """The env's next action. `info` is needed only for its action mask.

        `greedy` takes each coagent's most likely output. Whether a coagent executes stays random.
        """
        stepper = self._stepper
        if greedy not in self._choosers:
            self._choosers[greedy] = chooser(self.models, None if greedy else stepper.rng)
        stepper.observe_one(observation, info or {})
        for _ in range(self.network.substeps):
            stepper.run(self._choosers[greedy])
            stepper.advance()
        return pick(self.wiring.action_space, stepper.action(), 0)
