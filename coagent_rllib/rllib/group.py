"""RLlib's group of runners, without the Ray node that it starts even when none of them is remote."""

from typing import Any
from unittest import mock

import ray
from ray.rllib.core import COMPONENT_LEARNER, COMPONENT_RL_MODULE
from ray.rllib.core.learner.learner_group import LearnerGroup
from ray.rllib.env.env_runner_group import EnvRunnerGroup


class RunnerGroup(EnvRunnerGroup):
    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        if config.num_env_runners:
            super().__init__(config=config, **kwargs)
            return
        # The config is put into the object store for remote runners alone, which take it by value too.
        with mock.patch.object(ray, "put", lambda value: value):
            super().__init__(config=config, **kwargs, _setup=False)
        self._setup(validate_env=kwargs.get("validate_env"), config=config)

    def sync_weights(
        self, policies: Any = None, from_worker_or_learner_group: Any = None, *args: Any, **kwargs: Any
    ) -> None:
        source = from_worker_or_learner_group
        if self.num_remote_env_runners() or isinstance(source, ray.actor.ActorHandle):
            super().sync_weights(policies, source, *args, **kwargs)
        elif source is not None:
            self.local_env_runner.set_state(weights_of(source, policies))


def weights_of(source: Any, policies: Any = None) -> dict[str, Any]:
    """Of a learner group or a runner, as a runner's `set_state` takes them."""
    parts = [COMPONENT_RL_MODULE] if policies is None else [f"{COMPONENT_RL_MODULE}/{name}" for name in policies]
    if isinstance(source, LearnerGroup):
        state = source.get_state([f"{COMPONENT_LEARNER}/{part}" for part in parts], inference_only=True)
        return {COMPONENT_RL_MODULE: state[COMPONENT_LEARNER][COMPONENT_RL_MODULE]}
    return {COMPONENT_RL_MODULE: source.get_state(parts, inference_only=True)[COMPONENT_RL_MODULE]}
