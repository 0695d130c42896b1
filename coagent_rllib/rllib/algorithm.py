"""The Algorithms: sample, update, and send the weights back."""

import logging
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ray
from ray.rllib.algorithms.ppo import PPO
from ray.rllib.core import COMPONENT_ENV_RUNNER, DEFAULT_MODULE_ID
from ray.rllib.utils import metrics as keys

from coagent_rllib.errors import CoagentError, suggest
from coagent_rllib.learning.policy.trained import CoagentPolicy
from coagent_rllib.rllib.config import CoagentPGConfig, CoagentPPOConfig
from coagent_rllib.rllib.group import weights_of
from coagent_rllib.rllib.modules import no_single_policy
from coagent_rllib.rllib.runners.envs import episode_metrics
from coagent_rllib.rllib.runners.hooks import NeedsTurnsError, needs_turns
from coagent_rllib.rllib.runners.samples import packed
from coagent_rllib.rllib.runners.turns import TurnsRunner
from coagent_rllib.rllib.runners.vector import VectorRunner
from coagent_rllib.rllib.start import light_start

logger = logging.getLogger("coagent_rllib")
_RECENT = "recent_episodes"


def _sample(runner: Any) -> Any:
    try:
        return runner.collect() if isinstance(runner, VectorRunner) else packed(runner.sample()), runner.get_metrics()
    except CoagentError as error:  # raised in a remote runner, it would only make RLlib restart that runner
        return error


class _ByModule(dict):
    def __missing__(self, key: str) -> Any:
        raise KeyError(f"{key!r}: the learners report under each policy's name. {suggest(key, self)}")


class CoagentPPO(PPO):
    config: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        with light_start():
            super().__init__(*args, **kwargs)

    @classmethod
    def get_default_config(cls) -> CoagentPPOConfig:
        return CoagentPPOConfig()

    def setup(self, config: Any) -> None:
        if self.config.sampler == "auto" and (reason := needs_turns(self.config)):
            logger.warning("Using the slower 'turns' sampler, because %s works on turns.", reason)
        self._recent = np.zeros((0, 2))  # return and length of the last episodes to finish
        self.finished_episodes = np.zeros((0, 2))  # the same, for all of the last iteration's
        try:
            super().setup(config)
        except NeedsTurnsError as error:
            if self.config.sampler != "auto":
                raise CoagentError(str(error), ("sampler",)) from None
            self._move_to_turns("a connector has multi_agent=True")

    def _move_to_turns(self, reason: str) -> None:
        logger.warning("Using the slower 'turns' sampler, because %s.", reason)
        self.cleanup()
        self.config = self.config.copy(copy_frozen=False).coagents(sampler="turns")
        self.config.validate()
        self.config.freeze()
        with light_start():
            self.setup(self.config)

    def get_module(self, module_id: str = DEFAULT_MODULE_ID) -> Any:
        if module_id == DEFAULT_MODULE_ID:
            raise no_single_policy(self.config.policies)
        return super().get_module(module_id)

    def get_policy(self, *args: Any, **kwargs: Any) -> Any:
        """`compute_single_action` and the rest of RLlib's old API come here."""
        raise no_single_policy(self.config.policies)

    def set_weights(self, weights: dict[str, Any]) -> None:
        self.learner_group.set_weights(weights)
        self._send_weights()

    def step(self) -> dict[str, Any]:
        self.finished_episodes = np.zeros((0, 2))
        results = super().step()
        # RLlib averages the runners' means and forgets them each iteration. Stop rules need a true window.
        window = np.concatenate([self._recent, self.finished_episodes])
        self._recent = window[-self.config.metrics_num_episodes_for_smoothing :]
        shown = self._recent if len(self._recent) else np.full((1, 2), np.nan)
        results.setdefault(keys.ENV_RUNNER_RESULTS, {}).update(episode_metrics(shown))
        if keys.LEARNER_RESULTS in results:
            results[keys.LEARNER_RESULTS] = _ByModule(results[keys.LEARNER_RESULTS])
        return results

    def training_step(self) -> None:
        with self.metrics.log_time((keys.TIMERS, keys.ENV_RUNNER_SAMPLING_TIMER)):
            samples = self._collect()
        if not samples:
            return
        with self.metrics.log_time((keys.TIMERS, keys.LEARNER_UPDATE_TIMER)):
            self.metrics.aggregate(self._learn(samples), key=keys.LEARNER_RESULTS)
        with self.metrics.log_time((keys.TIMERS, keys.SYNCH_WORKER_WEIGHTS_TIMER)):
            self._send_weights()

    def _collect(self) -> list[Any]:
        group, samples, env_steps = self.env_runner_group, [], 0
        while env_steps < self.config.total_train_batch_size:
            if group.num_remote_env_runners():
                timeout = self.config.sample_timeout_s
                replies = group.foreach_env_runner(_sample, local_env_runner=False, timeout_seconds=timeout)
            else:
                replies = [_sample(group.local_env_runner)]
            if not replies:  # RLlib restores lost runners before the next step
                logger.warning("No runner answered. If the env is slow, raise sample_timeout_s.")
                break
            for reply in replies:
                if isinstance(reply, CoagentError):
                    raise reply
                samples += reply[0]
                rollouts = [getattr(part, "rollout", part) for part in packed(reply[0])]
                env_steps += sum(rollout.env_steps() for rollout in rollouts)
                self.finished_episodes = np.concatenate([self.finished_episodes, *(r.episodes for r in rollouts)])
            self.metrics.aggregate([metrics for _, metrics in replies], key=keys.ENV_RUNNER_RESULTS)
        return samples

    def _learn(self, samples: Sequence[Any]) -> list[Any]:
        sampled = self.metrics.peek((keys.ENV_RUNNER_RESULTS, keys.NUM_ENV_STEPS_SAMPLED_LIFETIME))
        settings = {key: self.config[key] for key in ("num_epochs", "minibatch_size", "shuffle_batch_per_epoch")}
        settings["timesteps"] = {keys.NUM_ENV_STEPS_SAMPLED_LIFETIME: sampled}
        if self.learner_group.is_local:
            return self.learner_group.update(episodes=samples, **settings)
        # Each learner gets the whole batch, so that credit and minibatches do not depend on their number.
        shared = ray.put(samples)
        results = self.learner_group.foreach_learner(
            lambda learner: learner.update(episodes=ray.get(shared), **settings)
        )
        for result in results:
            if not result.ok:
                raise result.get()
        return [result.get() for result in results]

    def _send_weights(self) -> None:
        group, weights = self.env_runner_group, weights_of(self.learner_group)
        group.local_env_runner.set_state(weights)
        if group.num_remote_env_runners():
            # Awaited, unlike RLlib's sync: the learner scores a batch by its own present weights.
            shared = ray.put(weights)
            group.foreach_env_runner(lambda runner: runner.set_state(ray.get(shared)), local_env_runner=False)

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {**super().get_state(*args, **kwargs), _RECENT: self._recent.tolist()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._recent = np.reshape(state.get(_RECENT, self._recent), (-1, 2))

    def restore_from_path(self, path: Any, *args: Any, **kwargs: Any) -> None:
        self._match_level(Path(path) / COMPONENT_ENV_RUNNER / self.CLASS_AND_CTOR_ARGS_FILE_NAME)
        super().restore_from_path(_absolute(path), *args, **kwargs)
        self._send_weights()

    def _match_level(self, runner_file: Path) -> None:
        """Weights that were trained behind a connector fit only the level at which it ran."""
        if self.config._env_to_module_connector is None or not runner_file.is_file():
            return
        saved = "turns" if pickle.loads(runner_file.read_bytes())["class"] is TurnsRunner else "vector"
        if (saved == "turns") == (self.config.env_runner_cls is TurnsRunner):
            return
        if saved == "vector" or self.config.sampler != "auto":
            raise CoagentError(f"the checkpoint's connectors ran on the {saved} sampler. Set sampler='{saved}'.")
        self._move_to_turns("the checkpoint's connectors ran on it")

    def save_to_path(self, path: Any = None, **kwargs: Any) -> str:
        """A checkpoint on a local disk also holds a policy, which opens without Ray."""
        saved = super().save_to_path(_absolute(path), **kwargs)
        if kwargs.get("filesystem") is None and Path(saved).is_dir():
            CoagentPolicy.from_algorithm(self).save(Path(saved) / "policy")
        return saved


def _absolute(path: Any) -> Any:
    """RLlib reads a relative path as a broken URI."""
    return path if path is None or "://" in str(path) else Path(path).absolute()


class CoagentPG(CoagentPPO):
    @classmethod
    def get_default_config(cls) -> CoagentPGConfig:
        return CoagentPGConfig()


CoagentPPOConfig.trained_by, CoagentPGConfig.trained_by = CoagentPPO, CoagentPG
