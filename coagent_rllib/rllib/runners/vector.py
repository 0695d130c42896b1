"""The vector sampler as an RLlib EnvRunner."""

import logging
import math
from typing import Any

import numpy as np
import ray
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import (
    COMPONENT_ENV_TO_MODULE_CONNECTOR,
    COMPONENT_MODULE_TO_ENV_CONNECTOR,
    COMPONENT_RL_MODULE,
    DEFAULT_MODULE_ID,
)
from ray.rllib.env import INPUT_ENV_SINGLE_SPACES, INPUT_ENV_SPACES
from ray.rllib.env.env_runner import NUM_ENV_STEP_FAILURES_LIFETIME, EnvRunner
from ray.rllib.utils import force_list
from ray.rllib.utils.checkpoints import Checkpointable
from ray.rllib.utils.framework import get_device
from ray.rllib.utils.metrics import NUM_ENV_STEPS_SAMPLED_LIFETIME, SAMPLE_TIMER

from coagent_rllib.engine.function_workers import FunctionWorkers
from coagent_rllib.engine.loop import Adapter
from coagent_rllib.engine.recording.awaiting import awaiting_sampler
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.models import chooser
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.learning.update.history import as_drawn
from coagent_rllib.rllib.base_runner import NetworkRunner, weights_in
from coagent_rllib.rllib.envs import (
    ENV_STATE_SPACE,
    WRAPPED_SPACES,
    InfosByEnv,
    context_of,
    log_rollouts,
    make_vector,
    seeds_of,
)
from coagent_rllib.rllib.runners import connectors, hooks
from coagent_rllib.rllib.runners.episode import EnvEpisode
from coagent_rllib.rllib.runners.episode_adapter import EpisodeAdapter
from coagent_rllib.rllib.runners.samples import packed
from coagent_rllib.rllib.settings.gpus import require_gpu
from coagent_rllib.simulators.env_state import state_space_of

logger = logging.getLogger("coagent_rllib")
_FAILURES_IN_A_ROW = 100  # with no episode finished between them


class VectorRunner(NetworkRunner, EnvRunner, Checkpointable):
    """Samples with the engine's loop. RLlib merges `_env_to_module` and `_module_to_env` by those names."""

    def __init__(self, config: Any, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self.tune_trial_id = kwargs.get("tune_trial_id")
        self._callbacks = [kind() for kind in force_list(config.callbacks_class)]
        self.hooks = {hook: hooks.hooks_of(config, self._callbacks, hook) for hook in hooks.EPISODE_HOOKS}
        self._has_user_code = any(self.hooks.values()) or hooks.has_connectors(config)
        self._sampler: Sampler | None = None
        self._episode_adapter: EpisodeAdapter | None = None
        self._envs_made = 0
        self._function_workers: FunctionWorkers | None = None
        self.num_envs = config.num_envs_per_env_runner
        self.spaces = dict(kwargs.get("spaces") or {})
        if not self.spaces:  # beside remote runners, the local one is given spaces and needs no env
            self.make_env()
        try:
            self._make_connectors()
            self.make_module()
            if self.env is not None:
                self._start_function_workers()
        except BaseException:
            self.stop()
            raise

    def make_env(self) -> None:
        try:
            self._close_env()
        except Exception as error:
            logger.warning("The env could not be closed before it was made again: %r", error)
        config = self.config
        self._sampler = None
        self._episode_adapter = None
        as_stock = self._has_user_code or config.custom_evaluation_function is not None
        self.env = env = InfosByEnv(make_vector(config, self.worker_index or 0, as_stock))
        self._envs_made += 1
        self.spaces[INPUT_ENV_SPACES] = env.observation_space, env.action_space
        self.spaces[INPUT_ENV_SINGLE_SPACES] = env.single_observation_space, env.single_action_space
        if (state := state_space_of(env)) is not None:
            self.spaces[ENV_STATE_SPACE] = state, env.single_action_space
        arguments = {"env_runner": self, "metrics_logger": self.metrics, "env": env.unwrapped}
        arguments["env_context"] = context_of(config, self.worker_index or 0)
        make_callback(
            "on_environment_created", self._callbacks, config.callbacks_on_environment_created, kwargs=arguments
        )

    def make_module(self) -> None:
        self.module = self.config.get_multi_rl_module_spec(spaces=self.spaces, inference_only=True).build()
        gpus = self.config.num_gpus_per_env_runner if self.worker_index else 0
        device = get_device(self.config, gpus)
        require_gpu(device, gpus, "num_gpus_per_env_runner")
        self._models = {name: module.to(device).model for name, module in self.module.items()}

    def sample(
        self,
        *,
        num_timesteps: int | None = None,
        num_episodes: int | None = None,
        explore: bool | None = None,
        random_actions: bool = False,
        force_reset: bool = False,
    ) -> list[EnvEpisode]:
        """Samples episodes of the wrapped env, as RLlib's own runner does."""
        if num_timesteps is not None and num_episodes is not None:
            raise CoagentError("sample() takes num_timesteps or num_episodes, but got both. Leave one out.")
        if num_timesteps and self.evaluates_by_steps():
            return self.evaluate_by_steps(num_timesteps, explore)
        if num_timesteps is None and num_episodes is None:
            if self.config.batch_mode == "complete_episodes":
                num_episodes = self.num_envs
            else:
                num_timesteps = self._fragment_steps()
        whole = num_episodes is not None
        count, env_steps = (num_episodes or 0, math.inf) if whole else (math.inf, num_timesteps or 0)
        return self._sample(count, env_steps, whole, explore, force_reset, random_actions, shown=True)

    def whole_episodes(
        self,
        count: float = math.inf,
        env_steps: float = math.inf,
        explore: bool | None = None,
        longest: float = math.inf,
    ) -> list[EnvEpisode]:
        return self._sample(count, env_steps, True, explore, shown=True, longest=longest)

    def collect(self, episodes: int | None = None) -> list[Any]:
        if self._has_user_code:  # episodes are built only for the user's code
            return packed(self.sample(num_episodes=episodes), episodes=self.config._learner_connector is not None)
        if episodes is not None:
            return self._sample(episodes, math.inf, whole=True)
        return self._sample(math.inf, self._fragment_steps(), self.config.batch_mode == "complete_episodes")

    def get_metrics(self) -> dict[str, Any]:
        return self.metrics.reduce()

    def get_spaces(self) -> dict[str, Any]:
        return self.spaces

    def get_state(self, components: Any = None, *, not_components: Any = None, **kwargs: Any) -> dict[str, Any]:
        state = {NUM_ENV_STEPS_SAMPLED_LIFETIME: self.num_env_steps_sampled_lifetime}
        if self._check_component(COMPONENT_RL_MODULE, components, not_components):
            wanted = self._get_subcomponents(COMPONENT_RL_MODULE, components)
            state[COMPONENT_RL_MODULE] = self.module.get_state(wanted, **kwargs)
        for name, pipeline in self.get_checkpointable_components():
            if self._check_component(name, components, not_components):
                state[name] = pipeline.get_state()
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        if (weights := state.get(COMPONENT_RL_MODULE)) is not None:
            self.module.set_state(ray.get(weights) if isinstance(weights, ray.ObjectRef) else weights)
        if NUM_ENV_STEPS_SAMPLED_LIFETIME in state:
            self.num_env_steps_sampled_lifetime = state[NUM_ENV_STEPS_SAMPLED_LIFETIME]
        for name, pipeline in self.get_checkpointable_components():
            pipeline.set_state(state.get(name, {}))

    def get_checkpointable_components(self) -> list[tuple[str, Any]]:
        pipelines = {
            COMPONENT_ENV_TO_MODULE_CONNECTOR: self._env_to_module,
            COMPONENT_MODULE_TO_ENV_CONNECTOR: self._module_to_env,
        }
        return [(name, pipeline) for name, pipeline in pipelines.items() if pipeline.connectors]

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), {"config": self.config}

    def assert_healthy(self) -> None:
        assert self.env is not None

    def stop(self) -> None:
        try:
            self._close_env()
        finally:
            if self._function_workers is not None:
                self._function_workers.close()
                self._function_workers = None
                self._sampler = None

    def _close_env(self) -> None:
        if self.env is not None:
            self.env.close()

    def _start_function_workers(self) -> None:
        wiring = self.module.model_config["wiring"]
        if self._function_workers is None and wiring.fixed and self.config.function_workers:
            self._function_workers = FunctionWorkers(wiring, self.config.function_workers)

    def _make_connectors(self) -> None:
        self._env_to_module = connectors.env_to_module(self.config, self.env, self.spaces)
        self._module_to_env = connectors.module_to_env(self.config, self.env, self.spaces)
        if any(map(hooks.is_by_agent, (*self._env_to_module.connectors, *self._module_to_env.connectors))):
            raise hooks.NeedsTurnsError("a connector with multi_agent=True needs sampler='turns'.")
        seen = self.spaces[INPUT_ENV_SINGLE_SPACES]
        if self._env_to_module.connectors:
            seen = self._env_to_module.observation_space, seen[1]
        self.spaces |= {WRAPPED_SPACES: seen, DEFAULT_MODULE_ID: seen}

    def _fragment_steps(self) -> int:
        return self.config.get_rollout_fragment_length(self.worker_index or 0) * self.num_envs

    def _sample(
        self,
        count: float,
        env_steps: float,
        whole: bool,
        explore: bool | None = None,
        reset: bool = False,
        random_actions: bool = False,
        shown: bool = False,
        longest: float = math.inf,
    ) -> list[Any]:
        """Samples episodes if they are `shown`, else rollouts. A failed env costs the running episodes, as in RLlib."""
        explore = self.config.explore if explore is None else explore
        rollouts: list[Rollout] = []
        episodes: list[EnvEpisode] = []
        earned: dict[str, float] = {}
        weights = weights_in(self) if explore and not random_actions else None
        failures = 0
        wanted = count > 0 and env_steps > 0
        bodies = (model.body for model in self._models.values())
        with self.metrics.log_time(SAMPLE_TIMER), limited_threads(self.config.num_cpus_per_env_runner, bodies):
            while wanted:
                sampler, adapter = self._prepared(shown, explore, random_actions)
                note = sampler.recorder.note_logits if weights else None
                choose = chooser(self._models, sampler.rng if explore else None, note=note)
                failed = False
                try:
                    rollouts.append(
                        sampler.episodes(choose, count, env_steps, longest)
                        if whole
                        else sampler.fragment(choose, math.ceil(env_steps), reset=reset)
                    )
                except Exception as error:
                    rollouts.append(sampler.recorder.salvage())
                    failures = 1 if len(rollouts[-1].episodes) else failures + 1
                    failed = True
                    self._recover(sampler, error, failures)
                rollouts[-1].drawn_by = weights
                if weights and self.config.overlap:  # the learner will have moved on
                    rollouts[-1].log_probability = as_drawn(rollouts[-1], sampler.wiring, self._models).log_probability
                if adapter is not None:
                    episodes += adapter.take(cut=not (whole or failed))
                    earned = adapter.earned = earned | adapter.earned
                count -= len(rollouts[-1].episodes)
                wanted = failed and count > 0 and sum(rollout.env_steps() for rollout in rollouts) < env_steps
            if shown:
                self._show(episodes, rollouts, earned)
        log_rollouts(self.metrics, rollouts, each=shown)
        return episodes if shown else [rollout for rollout in rollouts if rollout.valid.any()]

    def _prepared(self, shown: bool, explore: bool, random_actions: bool) -> tuple[Sampler, EpisodeAdapter | None]:
        if self.env is None:
            self.make_env()
        if self._sampler is None:
            seeds = seeds_of(self) if self._envs_made == 1 else seeds_of(self).spawn(self._envs_made + 2)[-1]
            self._start_function_workers()
            arguments = self.env.env, self.module.model_config["wiring"], seeds
            workers = self._function_workers
            self._sampler = Sampler(*arguments) if workers is None else awaiting_sampler(*arguments, workers)
        sampler = self._sampler
        if not shown:
            sampler.adapter = Adapter()
            self._episode_adapter = None
            return sampler, None
        if self._episode_adapter is None or not sampler.running:
            self._episode_adapter = EpisodeAdapter(self, sampler, sampler.recorder)
            sampler.adapter = self._episode_adapter
        self._episode_adapter.explore, self._episode_adapter.random_actions = explore, random_actions
        return sampler, self._episode_adapter

    def _recover(self, sampler: Sampler, error: Exception, failures: int) -> None:
        if not sampler.copies.failed or isinstance(error, CoagentError):
            raise error
        self.metrics.log_value(NUM_ENV_STEP_FAILURES_LIFETIME, 1, reduce="lifetime_sum")
        if not self.config.restart_failed_sub_environments:
            raise error
        if failures >= _FAILURES_IN_A_ROW:
            raise CoagentError(f"the env failed {failures} times with no episode finished: {error!r}") from error
        logger.warning("The env failed, and is made again: %r", error)
        self.make_env()

    def _show(self, episodes: list[EnvEpisode], rollouts: list[Rollout], earned: dict[str, float]) -> None:
        """Calls `on_sample_end`, and reports returns with any rewards that user code has changed, as RLlib does."""
        given = list(episodes)
        for function in self.hooks["on_sample_end"]:
            function(env_runner=self, metrics_logger=self.metrics, samples=episodes)
        returns = []
        for episode in given:
            earned[episode.id_] = earned.get(episode.id_, 0.0) + float(np.sum(episode.get_rewards()))
            if episode.is_done:
                returns.append(earned.pop(episode.id_))
        for rollout in rollouts:
            rollout.episodes[:, 0], returns = returns[: len(rollout.episodes)], returns[len(rollout.episodes) :]
