"""RLlib's group of runners. It starts no Ray when none of them is remote, and never waits for a stalled one twice."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import ray
from ray.exceptions import RayError
from ray.rllib.core import (
    COMPONENT_ENV_TO_MODULE_CONNECTOR,
    COMPONENT_LEARNER,
    COMPONENT_MODULE_TO_ENV_CONNECTOR,
    COMPONENT_RL_MODULE,
)
from ray.rllib.core.learner.learner_group import LearnerGroup
from ray.rllib.env.env_runner_group import EnvRunnerGroup

from coagent_rllib.rllib.runners.hooks import has_connectors


class RunnerGroup(EnvRunnerGroup):
    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        self._awaited: dict[int, Any] = {}  # by runner, the reply that it owes
        self._ahead: list[int] = []
        if config.num_env_runners:
            super().__init__(config=config, **kwargs)
            return
        # The parent's constructor puts the config into the object store, which starts Ray, and offers no hook.
        # Only remote runners read it there, and they take it by value too.
        with mock.patch.object(ray, "put", lambda value: value):
            super().__init__(config=config, **kwargs, _setup=False)
        self._setup(validate_env=kwargs.get("validate_env"), config=config)

    def idle(self) -> list[int]:
        return [runner for runner in self.healthy_worker_ids() if runner not in self._awaited]

    def ask(self, runner: int, work: Callable[[Any], Any]) -> None:
        self._awaited[runner] = self._worker_manager.actors()[runner].apply.remote(work)

    def ask_ahead(self, work: Callable[[Any], Any]) -> None:
        """Sets the idle runners to work, for the next `gather` to wait for."""
        for runner in self.idle():
            self.ask(runner, work)
            self._ahead.append(runner)

    def gather(self, work: Callable[[Any], Any], timeout: float | None) -> dict[int, Any]:
        """Gathers each runner's reply to `work`, or its late one to an earlier request. A dead one gives an error."""
        self.ask_ahead(work)
        asked, self._ahead = self._ahead, []
        if asked:
            ray.wait([self._awaited[runner] for runner in asked], num_returns=len(asked), timeout=timeout)
        elif self._awaited:
            ray.wait(list(self._awaited.values()), timeout=timeout)
        replies = {}
        for runner, reply in sorted(self._awaited.items()):
            if ray.wait([reply], timeout=0)[0]:
                del self._awaited[runner]
                try:
                    replies[runner] = ray.get(reply)
                except RayError as error:
                    self._worker_manager.set_actor_state(runner, healthy=False)
                    replies[runner] = error
        return replies

    def probe_unhealthy_env_runners(self) -> list[int]:
        config, manager = self._remote_config, self._worker_manager
        timeout = config.env_runner_health_probe_timeout_s
        if self.num_healthy_remote_env_runners():  # they must not wait long for one that is still starting
            timeout = min(timeout, config.sample_timeout_s or timeout)
        return manager.probe_unhealthy_actors(timeout_seconds=timeout, mark_healthy=True)

    def sync_weights(
        self,
        policies: Any = None,
        from_worker_or_learner_group: Any = None,
        to_worker_indices: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """Sends weights without waiting, as a runner takes calls in order. RLlib's skips one that is behind."""
        source = from_worker_or_learner_group
        if isinstance(source, ray.actor.ActorHandle):
            super().sync_weights(policies, source, to_worker_indices, *args, **kwargs)
            return
        weights = weights_of(self.local_env_runner if source is None else source, policies)
        if source is not None and self.local_env_runner is not None:
            self.local_env_runner.set_state(weights)
        if runners := [runner for runner in self.idle() if runner in (to_worker_indices or [runner])]:
            shared = ray.put(weights)
            for runner in runners:
                self._worker_manager.actors()[runner].set_state.remote(shared)

    def sync_env_runner_states(self, *, config: Any, connector_states: Any = None, **kwargs: Any) -> None:
        """Asks only idle runners for their connectors' states, and none where the user has no connectors."""
        if connector_states is None and self.num_remote_env_runners() and not config.in_evaluation:
            connector_states = []
            parts = [COMPONENT_ENV_TO_MODULE_CONNECTOR, COMPONENT_MODULE_TO_ENV_CONNECTOR]
            if has_connectors(config) and self.idle():
                connector_states = self.foreach_env_runner(
                    lambda runner: runner.get_state(components=parts),
                    local_env_runner=False,
                    remote_worker_ids=self.idle(),
                    timeout_seconds=min(
                        config.sync_filters_on_rollout_workers_timeout_s, config.sample_timeout_s or 60
                    ),
                )
        super().sync_env_runner_states(config=config, connector_states=connector_states, **kwargs)


def weights_of(source: Any, policies: Any = None) -> dict[str, Any]:
    """Returns the weights of a learner group or a runner, as a runner's `set_state` takes them."""
    parts = [COMPONENT_RL_MODULE] if policies is None else [f"{COMPONENT_RL_MODULE}/{name}" for name in policies]
    if isinstance(source, LearnerGroup):
        state = source.get_state([f"{COMPONENT_LEARNER}/{part}" for part in parts], inference_only=True)
        return {COMPONENT_RL_MODULE: state[COMPONENT_LEARNER][COMPONENT_RL_MODULE]}
    return {COMPONENT_RL_MODULE: source.get_state(parts, inference_only=True)[COMPONENT_RL_MODULE]}
