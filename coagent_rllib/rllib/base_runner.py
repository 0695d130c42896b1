"""What the Algorithm asks of either runner, beyond what RLlib does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from coagent_rllib.engine.loop import EndlessError
from coagent_rllib.errors import warn
from coagent_rllib.learning.models.fingerprint import fingerprint

_LONGEST_EPISODE = 10_000  # env steps, past which evaluation by time steps takes the env for an endless one


def weights_in(runner: Any) -> str:
    """Returns the fingerprint of a runner's or a learner's policies."""
    return fingerprint({name: runner.module[name].model for name in runner.module.model_config["wiring"].blueprints})


class NetworkRunner(ABC):
    config: Any
    sample: Callable[..., list[Any]]
    evaluating = False  # set on a training runner while the Algorithm evaluates on it
    endless = False

    @abstractmethod
    def collect(self, episodes: int | None = None) -> list[Any]:
        """Samples what training learns from: that many whole episodes, or else the config's share of a batch."""

    @abstractmethod
    def whole_episodes(
        self,
        count: float = math.inf,
        env_steps: float = math.inf,
        explore: bool | None = None,
        longest: float = math.inf,
    ) -> list[Any]:
        """Begins episodes until `count` have begun or `env_steps` have passed, and finishes them all."""

    def evaluates_by_steps(self) -> bool:
        config = self.config
        by_steps = config.evaluation_duration_unit == "timesteps" or config.evaluation_duration == "auto"
        built_in = (config.in_evaluation or self.evaluating) and config.custom_evaluation_function is None
        return by_steps and built_in and not self.endless

    def evaluate_by_steps(self, env_steps: float, explore: bool | None) -> list[Any]:
        """Finishes every episode that begins within `env_steps`.

        Stopping at the last step would count short episodes and lose long ones.
        """
        longest = max(_LONGEST_EPISODE, env_steps)
        try:
            return self.whole_episodes(env_steps=env_steps, explore=explore, longest=longest)
        except EndlessError:
            self.endless = True
            warn(
                f"an evaluation episode has passed {longest:,.0f} env steps, so evaluation stops waiting for episodes "
                "to end, and its means favour short ones. Give the env a time limit."
            )
            return self.sample(num_timesteps=env_steps, explore=explore)
