"""The Algorithms: sample, update, and send the weights back."""

import copy
import json
import logging
import operator
import pickle
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ray
from pyarrow import fs
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.ppo import PPO
from ray.rllib.core import (
    COMPONENT_ENV_RUNNER,
    COMPONENT_ENV_TO_MODULE_CONNECTOR,
    COMPONENT_MODULE_TO_ENV_CONNECTOR,
    DEFAULT_MODULE_ID,
)
from ray.rllib.utils import metrics as keys

from coagent_rllib.errors import CoagentError, suggest
from coagent_rllib.policy.device.handle import one_device
from coagent_rllib.policy.trained import CoagentPolicy
from coagent_rllib.rllib.base_runner import weights_in
from coagent_rllib.rllib.clock.learner_process import LearnerProcess
from coagent_rllib.rllib.collector import Collector
from coagent_rllib.rllib.compat.start import light_start
from coagent_rllib.rllib.config import CoagentPGConfig, CoagentPPOConfig
from coagent_rllib.rllib.envs import AGENT_RETURNS, agent_returns, episode_metrics
from coagent_rllib.rllib.group import weights_of
from coagent_rllib.rllib.modules import no_single_policy
from coagent_rllib.rllib.runners.hooks import NeedsTurnsError, needs_turns
from coagent_rllib.rllib.settings.checks import warn_of_unread
from coagent_rllib.rllib.settings.models import warn_of_model_settings
from coagent_rllib.rllib.settings.preset import MODELS
from coagent_rllib.rllib.turns.runner import TurnsRunner

logger = logging.getLogger("coagent_rllib")
_RECENT = "recent_episodes"


class _ByModule(dict):
    def __missing__(self, key: str) -> Any:
        raise KeyError(f"{key!r}: the learners report under each policy's name. {suggest(key, self)}")


class CoagentPPO(PPO):
    config: Any
    _learner_process: LearnerProcess | None = None  # with `hz`
    _reported_settings: Sequence[Any] = ()  # the config's values when `_reported_config` was made

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        with light_start(), one_device():
            super().__init__(*args, **kwargs)

    @classmethod
    def get_default_config(cls) -> CoagentPPOConfig:
        return CoagentPPOConfig()

    def setup(self, config: Any) -> None:
        if self.config.sampler == "auto" and (reason := needs_turns(self.config)):
            logger.warning("Using the slower 'turns' sampler, because %s works on turns.", reason)
        self._recent = np.zeros((0, 2))  # return and length of the last episodes to finish
        self._recent_by_agent: dict[str, list[float]] = {}  # their returns, if the env has rewards by agent
        self.finished_episodes = np.zeros((0, 2))  # the same, for all of the last iteration's
        try:
            super().setup(config)
        except NeedsTurnsError as error:
            if self.config.sampler != "auto":
                raise CoagentError(str(error), ("sampler",)) from None
            self._move_to_turns("a connector has multi_agent=True")
            return
        warn_of_unread(self.config)
        warn_of_model_settings(self.config, self.env_runner.module.model_config["wiring"])
        self._collector = Collector(self.config, self.env_runner_group, self.metrics)
        self._lagged_steps = np.zeros(2)  # the sum of the steps' lags, and their number
        if self.config.hz:
            self._learner_process = LearnerProcess(self.learner_group._learner)
        self._send_weights()  # RLlib sends none without broadcast_env_runner_states

    def _move_to_turns(self, reason: str) -> None:
        logger.warning("Using the slower 'turns' sampler, because %s.", reason)
        self._set_up_again(self.config.copy(copy_frozen=False).coagents(sampler="turns"))

    def _set_up_again(self, config: Any) -> None:
        self.cleanup()
        self.config = config
        with light_start(), one_device():
            self.config.validate()
            self.config.freeze()
            self.setup(self.config)

    def get_module(self, module_id: str = DEFAULT_MODULE_ID) -> Any:
        if module_id == DEFAULT_MODULE_ID:
            raise no_single_policy(self.config.policies)
        return super().get_module(module_id)

    def get_policy(self, *args: Any, **kwargs: Any) -> Any:
        """Refuses `compute_single_action` and the rest of RLlib's old API, which come here."""
        raise no_single_policy(self.config.policies)

    def set_weights(self, weights: dict[str, Any]) -> None:
        self.learner_group.set_weights(weights)
        self._send_weights()

    def _diagnosis(self) -> list[str]:
        first, *_ = self.learner_group.foreach_learner(lambda learner: learner.diagnosis())
        found = first.get()
        if (process := self._learner_process) is None:
            return found
        dropped = self.env_runner.dropped_steps
        faults = {
            "The learner died {:,} time(s), and went on from its last update.": process.deaths,
            "{:,} update(s) were not finite, and were dropped. Check the rewards, or lower lr.": process.divergences,
            "The learner fell behind, and missed {:,} env steps. Lower reuse_batches or num_epochs.": dropped,
        }
        return found + [sentence.format(count) for sentence, count in faults.items() if count]

    def _lag_report(self) -> dict[str, Any]:
        """Returns `policy_lag` with `overlap` or `hz`, and with the latter the clock's `missed_ticks` and `late`."""
        lags, steps = self._lagged_steps.tolist()
        found = {"policy_lag": lags / steps} if steps else {}
        clock = self.env_runner.report if self.config.hz else {}
        return found | {key: clock[key] for key in ("missed_ticks", "late") if key in clock}

    def cleanup(self) -> None:
        super().cleanup()
        if self._learner_process is not None:
            self._learner_process.close()

    def step(self) -> dict[str, Any]:
        self.finished_episodes = np.zeros((0, 2))
        try:
            results = super().step()
        except BaseException:
            if self.config.hz:  # an error or Ctrl-C must not leave a device running
                self.env_runner.stop()
            raise
        # RLlib averages the runners' means and forgets them each iteration. Stop rules need a true window.
        window = np.concatenate([self._recent, self.finished_episodes])
        self._recent = window[-int(min(self.config.metrics_num_episodes_for_smoothing or 0, len(window))) :]
        shown = self._recent if len(self._recent) else np.full((1, 2), np.nan)
        results.setdefault(keys.ENV_RUNNER_RESULTS, {}).update(episode_metrics(shown) | self._lag_report())
        if self._recent_by_agent:
            self._recent_by_agent = {agent: own[-len(shown) :] for agent, own in self._recent_by_agent.items()}
            means = {agent: sum(own) / len(own) for agent, own in self._recent_by_agent.items()}
            results[keys.ENV_RUNNER_RESULTS][AGENT_RETURNS] = means
        if keys.LEARNER_RESULTS in results:
            results[keys.LEARNER_RESULTS] = _ByModule(results[keys.LEARNER_RESULTS])
        return results

    def get_auto_filled_metrics(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Reuses the config's dict while no setting is replaced. RLlib's deep copy costs 2% of a fast iteration."""
        settings = list(vars(self.config).values())
        known = self._reported_settings
        if len(settings) != len(known) or not all(map(operator.is_, settings, known)):
            self._reported_config = self.config.to_dict()
            self._reported_settings = settings
        metrics = super(Algorithm, self).get_auto_filled_metrics(*args, **kwargs)
        return {**metrics, "config": dict(self._reported_config)}

    def training_step(self) -> None:
        with self.metrics.log_time((keys.TIMERS, keys.ENV_RUNNER_SAMPLING_TIMER)):
            samples = self._collect()
        if not samples:
            return
        with self.metrics.log_time((keys.TIMERS, keys.LEARNER_UPDATE_TIMER)):
            if not (results := self._learn(samples)):
                return
            self.metrics.aggregate(results, key=keys.LEARNER_RESULTS)
            self._collector.updates += 1
        with self.metrics.log_time((keys.TIMERS, keys.SYNCH_WORKER_WEIGHTS_TIMER)):
            self._send_weights()

    def restore_env_runners(self, env_runner_group: Any) -> list[int]:
        if env_runner_group is not self.env_runner_group:
            return super().restore_env_runners(env_runner_group)
        restored = env_runner_group.probe_unhealthy_env_runners()  # their state comes with the next request
        self._counters["total_num_restored_workers"] += len(restored)
        return restored

    def _collect(self) -> list[Any]:
        group = self.learner_group  # the user's code may have changed its weights, or the runner's
        if not group.is_local or weights_in(group._learner) != weights_in(self.env_runner):
            self.env_runner.set_state(weights_of(group))
        collected = self._collector.batch()
        self.finished_episodes = np.concatenate([self.finished_episodes, collected.episodes])
        for rollout in collected.counted:
            if rollout.version is not None:
                self._lagged_steps += rollout.env_steps() * np.array([self._collector.updates - rollout.version, 1])
        for agent, earned in agent_returns(collected.counted).items():
            self._recent_by_agent.setdefault(str(agent), []).extend(earned.tolist())
        return collected.samples

    def _before_evaluate(self) -> None:
        """Gives a local evaluation runner the trained connectors' states. RLlib sends them only to remote ones."""
        super()._before_evaluate()
        group = self.eval_env_runner_group
        if group and not group.num_remote_env_runners() and self.evaluation_config.broadcast_env_runner_states:
            parts = [COMPONENT_ENV_TO_MODULE_CONNECTOR, COMPONENT_MODULE_TO_ENV_CONNECTOR]
            state = self.env_runner.get_state(components=parts)
            # A copy, since a filter goes on counting in the arrays that it is given.
            self.eval_env_runner.set_state({part: copy.deepcopy(state[part]) for part in parts if part in state})

    def _evaluate_on_local_env_runner(self, env_runner: Any) -> Any:
        env_runner.evaluating = True
        try:
            return super()._evaluate_on_local_env_runner(env_runner)
        finally:
            env_runner.evaluating = False

    def _evaluate_with_auto_duration(self, parallel_train_future: Any) -> Any:
        """Finishes the episodes under way when training ends. RLlib drops them, and so the longest ones."""
        least = self.config.evaluation_auto_duration_min_env_steps_per_sample
        replies = []

        def work(runner: Any) -> Any:
            # One episode in each env, so that every reply weighs the same in RLlib's mean of means.
            episodes = runner.sample(num_timesteps=least if runner.endless else 1)
            return sum(e.env_steps() for e in episodes), sum(e.agent_steps() for e in episodes), runner.get_metrics()

        while more := self.eval_env_runner_group.foreach_env_runner(
            work, local_env_runner=False, timeout_seconds=self.config.evaluation_sample_timeout_s
        ):
            replies += more
            if parallel_train_future.done():
                break
        self.metrics.aggregate([reply[2] for reply in replies], key=(keys.EVALUATION_RESULTS, keys.ENV_RUNNER_RESULTS))
        return None, sum(reply[0] for reply in replies), sum(reply[1] for reply in replies), []

    def _learn(self, samples: Sequence[Any]) -> list[Any]:
        sampled = self.metrics.peek((keys.ENV_RUNNER_RESULTS, keys.NUM_ENV_STEPS_SAMPLED_LIFETIME))
        settings = {key: self.config[key] for key in ("num_epochs", "minibatch_size", "shuffle_batch_per_epoch")}
        settings["timesteps"] = {keys.NUM_ENV_STEPS_SAMPLED_LIFETIME: sampled}
        if self._learner_process is not None:
            return self._learner_process.update(samples, settings)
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
        if self.config.hz:
            self.env_runner.version = self._collector.updates
        self.env_runner_group.sync_weights(from_worker_or_learner_group=self.learner_group)

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        by_agent = {agent: list(own) for agent, own in self._recent_by_agent.items()}
        return {**super().get_state(*args, **kwargs), _RECENT: self._recent.tolist(), AGENT_RETURNS: by_agent}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._recent = np.reshape(state.get(_RECENT, self._recent), (-1, 2))
        self._recent_by_agent = copy.deepcopy(state.get(AGENT_RETURNS, self._recent_by_agent))

    def restore_from_path(self, path: Any, *args: Any, filesystem: Any = None, **kwargs: Any) -> None:
        filesystem, path = _resolved(path, filesystem)
        self._match_level(filesystem, f"{path}/{COMPONENT_ENV_RUNNER}/{self.CLASS_AND_CTOR_ARGS_FILE_NAME}")
        self._match_activation(filesystem, f"{path}/policy/policy.json")
        super().restore_from_path(path, *args, filesystem=filesystem, **kwargs)
        self._send_weights()

    def _match_level(self, filesystem: Any, runner_file: str) -> None:
        """Moves to the sampler of a checkpoint. Weights that were trained behind a connector fit only that one."""
        if self.config._env_to_module_connector is None or not filesystem.get_file_info(runner_file).is_file:
            return
        with filesystem.open_input_stream(runner_file) as file:
            saved = "turns" if pickle.load(file)["class"] is TurnsRunner else "vector"
        if (saved == "turns") == (self.config.env_runner_cls is TurnsRunner):
            return
        if saved == "vector" or self.config.sampler != "auto":
            raise CoagentError(f"the checkpoint's connectors ran on the {saved} sampler. Set sampler='{saved}'.")
        self._move_to_turns("the checkpoint's connectors ran on it")

    def _match_activation(self, filesystem: Any, policy_file: str) -> None:
        """Takes a checkpoint's activation in place of the preset's, which depends on the length of the run."""
        own = self.config._replaced.get(MODELS)
        if own is None or "fcnet_activation" in own or not filesystem.get_file_info(policy_file).is_file:
            return
        with filesystem.open_input_stream(policy_file) as file:
            saved = json.load(file)["models"]["activation"]
        if saved != self.config._model_config["fcnet_activation"]:
            config = self.config.copy(copy_frozen=False)
            self._set_up_again(config.rl_module(model_config={**own, "fcnet_activation": saved}))

    def save_to_path(self, path: Any = None, *, filesystem: Any = None, **kwargs: Any) -> str:
        """Saves a checkpoint. It also holds a policy, which opens without Ray."""
        filesystem, path = _resolved(path, filesystem)
        saved = super().save_to_path(path, filesystem=filesystem, **kwargs)
        with tempfile.TemporaryDirectory() as folder:
            CoagentPolicy.from_algorithm(self).save(folder)
            filesystem.create_dir(f"{saved}/policy")
            for file in Path(folder).iterdir():
                with filesystem.open_output_stream(f"{saved}/policy/{file.name}") as stream:
                    stream.write(file.read_bytes())
        return saved


def _resolved(path: Any, filesystem: Any) -> tuple[Any, str | None]:
    """Returns a filesystem and a path on it. RLlib would read a relative path on the local disk as a broken URI."""
    if filesystem is None and "://" in str(path):
        return fs.FileSystem.from_uri(str(path))
    if filesystem is None or isinstance(filesystem, fs.LocalFileSystem):
        return filesystem or fs.LocalFileSystem(), path and Path(path).absolute().as_posix()
    return filesystem, path.as_posix() if isinstance(path, Path) else path


class CoagentPG(CoagentPPO):
    @classmethod
    def get_default_config(cls) -> CoagentPGConfig:
        return CoagentPGConfig()


CoagentPPOConfig.trained_by, CoagentPGConfig.trained_by = CoagentPPO, CoagentPG
