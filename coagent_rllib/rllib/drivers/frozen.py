"""Whole episodes from RLlib's own runner, at fixed weights, for the gradient check."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.sampling.rollout import Rollout
from coagent_rllib.rllib.runners.samples import rollouts_of
from coagent_rllib.rllib.runners.turns import TurnsRunner

_EPISODES_AT_ONCE = 500


@contextmanager
def frozen_turns(
    config: Any, env_config: Mapping[str, Any], models: Mapping[str, PolicyModel]
) -> Iterator[Callable[[int], Iterator[Rollout]]]:
    """Yields a function that samples that many episodes. A runner on its own starts no Ray."""
    runner = TurnsRunner(config.copy(copy_frozen=False).environment(env_config=dict(env_config)))
    wiring = runner.module.model_config["wiring"]
    for name, model in models.items():
        runner.module[name].model.load_state_dict(model.state_dict())

    def sample(episodes: int) -> Iterator[Rollout]:
        for done in range(0, episodes, _EPISODES_AT_ONCE):
            yield from rollouts_of(runner.sample(num_episodes=min(_EPISODES_AT_ONCE, episodes - done)), wiring, None)

    try:
        yield sample
    finally:
        runner.stop()
