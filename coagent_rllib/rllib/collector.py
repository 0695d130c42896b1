"""Gathers a batch for the learner, whatever has happened to the runners."""

import logging
import math
import time
import traceback
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import ray
from ray import cloudpickle
from ray.exceptions import RayError
from ray.rllib.utils.metrics import ENV_RUNNER_RESULTS

from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.errors import CoagentError
from coagent_rllib.rllib.base_runner import weights_in
from coagent_rllib.rllib.group import RunnerGroup
from coagent_rllib.rllib.runners.samples import rollouts_in

logger = logging.getLogger("coagent_rllib")
_FAILURES = 3  # of each runner with no sample between them, after which restarting is given up


class Collected(NamedTuple):
    samples: list[Any]  # stale ones too, which the learner drops and counts
    env_steps: int  # of the others
    counted: list[Rollout]  # the others, and any that were only measured

    @property
    def episodes(self) -> np.ndarray:
        """The returns and lengths of the finished episodes."""
        return np.concatenate([np.zeros((0, 2)), *(rollout.episodes for rollout in self.counted)])


class Collector:
    def __init__(self, config: Any, group: RunnerGroup, metrics: Any) -> None:
        self._config, self._group, self._metrics = config, group, metrics
        self._episode_length: float | None = None  # the mean of the last batch
        self._failures = 0
        self._answered_at = time.monotonic()
        self.updates = 0  # that the learner has made

    def batch(self) -> Collected:
        """Collects one batch. The local runner must have the learner's weights."""
        config = self._config
        if config.plain_gradient and config.batch_mode == "complete_episodes":
            return self._counted_episodes()
        parts = [self._round()]
        while parts[-1].samples and sum(part.env_steps for part in parts) < config.total_train_batch_size:
            parts.append(self._round())
        if config.overlap:
            self._group.ask_ahead(self._work(None, weights_in(self._group.local_env_runner)))
        samples, env_steps, counted = zip(*parts, strict=True)
        return Collected(list(chain(*samples)), sum(env_steps), list(chain(*counted)))

    def _counted_episodes(self) -> Collected:
        """Collects a number of episodes that is fixed beforehand. If their lengths decided it, it would be biased."""
        config = self._config
        pilot = Collected([], 0, [])
        if self._episode_length is None:
            pilot = self._round(config.num_envs_per_env_runner)  # measured, and not learned from
            if not len(pilot.episodes):
                return Collected([], 0, [])
            self._episode_length = pilot.episodes[:, 1].mean()
        share = config.total_train_batch_size / max(1, self._group.num_healthy_remote_env_runners())
        found = self._round(max(config.num_envs_per_env_runner, math.ceil(share / self._episode_length)))
        if len(found.episodes):
            self._episode_length = found.episodes[:, 1].mean()
        return found._replace(counted=pilot.counted + found.counted)

    def _round(self, episodes: int | None = None) -> Collected:
        local = self._group.local_env_runner
        weights = weights_in(local)
        if self._group.num_remote_env_runners():
            replies = self._ask(self._work(episodes, weights))
        else:
            replies = [(local.collect(episodes), local.get_metrics())]
        self._metrics.aggregate([metrics for _, metrics in replies], key=ENV_RUNNER_RESULTS)
        fresh = [rollout for some, _ in replies for rollout in rollouts_in(some)]
        if not (self._config.overlap or self._config.hz):
            fresh = [rollout for rollout in fresh if rollout.drawn_by == weights]
        return Collected(
            [sample for some, _ in replies for sample in some],
            sum(rollout.env_steps() for rollout in fresh),
            fresh,
        )

    def _work(self, episodes: int | None, weights: str) -> Any:
        return partial(_collect, episodes, weights, self.updates, ray.put(self._group.local_env_runner.get_state()))

    def _ask(self, work: Any) -> list[Any]:
        replies = self._group.gather(work, self._config.sample_timeout_s)
        good = [reply for reply in replies.values() if not isinstance(reply, Exception)]
        if good:
            self._failures = 0
            self._answered_at = time.monotonic()
        for runner, reply in replies.items():
            if isinstance(reply, Exception):
                self._failed(runner, reply)
        if not replies:
            self._unanswered()
        return good

    def _failed(self, runner: int, error: Exception) -> None:
        config = self._config
        died = isinstance(error, RayError)
        self._failures += 1
        tolerated = config.restart_failed_env_runners or config.ignore_env_runner_failures
        hopeless = self._failures >= _FAILURES * self._group.num_remote_env_runners()
        if isinstance(error, CoagentError) or hopeless or not tolerated or (config._errors_end_the_run and not died):
            raise error
        logger.warning("Runner %d failed: %s", runner, "its process died" if died else repr(error))
        if not died:
            self._group.ask(runner, partial(_raise, error))  # RLlib then ends its process, and Ray starts another

    def _unanswered(self) -> None:
        config = self._config
        if self._group.num_healthy_remote_env_runners():
            logger.warning("No runner answered. If the env is slow, raise sample_timeout_s.")
            return
        waited = time.monotonic() - self._answered_at
        if not config.restart_failed_env_runners or waited > config.env_runner_restore_timeout_s:
            raise RuntimeError("every remote runner has died, and none has come back.")
        time.sleep(1)  # RLlib looks for restarted runners before the next step


def _collect(episodes: int | None, weights: str, version: int, state: Any, runner: Any) -> Any:
    """Samples on a remote runner. Errors are returned, since RLlib would log them there and only restart it."""
    try:
        if weights_in(runner) != weights:  # it was restarted, or was busy when the weights were sent
            runner.set_state(ray.get(state))
        samples = runner.collect(episodes)
        if runner.config.overlap:
            for rollout in rollouts_in(samples):
                rollout.version = version
        return samples, runner.get_metrics()
    except Exception as error:
        error.add_note(f"On runner {runner.worker_index}:\n{''.join(traceback.format_tb(error.__traceback__))}")
        try:
            return cloudpickle.loads(cloudpickle.dumps(error))
        except Exception:  # it holds something that cannot travel
            return RuntimeError(f"{type(error).__name__}: {error}")


def _raise(error: Exception, runner: Any) -> None:
    raise error
