"""RLlib's multi-agent runner, counting in the wrapped env's terms."""

import logging
import math
from itertools import count
from typing import Any

import numpy as np
from ray.rllib.env.env_errors import StepFailedRecreateEnvError
from ray.rllib.env.env_runner import ENV_STEP_FAILURE, NUM_ENV_STEP_FAILURES_LIFETIME
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from ray.rllib.utils import force_list
from ray.rllib.utils.metrics import ENV_RESET_TIMER, ENV_STEP_TIMER, WEIGHTS_SEQ_NO

from coagent_rllib.engine.loop import EndlessError
from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.rllib.base_runner import NetworkRunner
from coagent_rllib.rllib.envs import ENV_STATE_SPACE, WRAPPED_SPACES, log_rollouts, make_single, seeds_of
from coagent_rllib.rllib.settings.models import network_of
from coagent_rllib.rllib.turns.callback import ExecutionMaskCallback, fragments_of
from coagent_rllib.rllib.turns.env import CoagentEnv
from coagent_rllib.rllib.turns.filters import for_each_agent, merge_agents_apart
from coagent_rllib.rllib.turns.idle import IdleEpisode, resting
from coagent_rllib.rllib.turns.inputs import settle_inputs
from coagent_rllib.rllib.turns.quota import Quota
from coagent_rllib.simulators.copies import env_seeds

logger = logging.getLogger("coagent_rllib")
_MOST_RESTARTS = 100  # in a row, with no episode or fragment finished between them
# RLlib's counts of turns, and a number that `set_state` does not keep.
_NOT_OURS = ("env_to_module_sum_episodes_length_in", "env_to_module_sum_episodes_length_out", WEIGHTS_SEQ_NO)


class TurnsRunner(NetworkRunner, MultiAgentEnvRunner):
    """Lets RLlib's own loop step the PettingZoo env, and changes how it counts, seeds and picks episodes."""

    episodes_to_numpy: bool

    def __init__(self, config: Any, **kwargs: Any) -> None:
        self._given_config = config
        self._quota = Quota(whole=False, steps=0)
        self._mid_episode = False
        self._restarts, self._longest = 0, math.inf
        self._streams_used = 0
        self._env_seeds: dict[int, int] = {}  # each awaits its env's first reset
        if getattr(config, "network", None) is not None:  # else it was wired by hand
            config = _wired(config)
        super().__init__(config, **kwargs)
        merge_agents_apart()

    def sample(self, *, num_timesteps: int | None = None, num_episodes: int | None = None, **kwargs: Any) -> list[Any]:
        if num_timesteps and self.evaluates_by_steps():
            return self.evaluate_by_steps(num_timesteps, kwargs.get("explore"))
        if num_episodes is not None:
            quota = Quota(whole=True, episodes=num_episodes)
        elif num_timesteps is not None:
            quota = Quota(whole=False, steps=num_timesteps)
        else:
            num_timesteps = self.config.get_rollout_fragment_length(self.worker_index or 0) * self.num_envs
            quota = Quota(whole=self.config.batch_mode == "complete_episodes", steps=num_timesteps)
        return self._fill(quota, num_timesteps=num_timesteps, num_episodes=num_episodes, **kwargs)

    def whole_episodes(
        self,
        count: float = math.inf,
        env_steps: float = math.inf,
        explore: bool | None = None,
        longest: float = math.inf,
    ) -> list[Any]:
        if count == env_steps == math.inf:
            raise CoagentError("whole_episodes() would never end. Give it a count or env_steps.")
        return self._fill(Quota(whole=True, episodes=count, steps=env_steps), longest, num_episodes=0, explore=explore)

    def collect(self, episodes: int | None = None) -> list[Any]:
        return list(fragments_of(self.sample(num_episodes=episodes)))

    def _fill(self, quota: Quota, longest: float = math.inf, **arguments: Any) -> list[Any]:
        """Samples until the quota is met. RLlib checks the amounts in `arguments`, but they decide nothing."""
        self._quota = quota
        self._restarts = 0
        self._longest = longest
        with limited_threads(self.config.num_cpus_per_env_runner):
            episodes = MultiAgentEnvRunner.sample(self, **arguments)
        rollouts = [fragment.rollout for fragment in fragments_of(episodes)]
        explore = self.config.explore if arguments.get("explore") is None else arguments["explore"]
        if arguments.get("random_actions") or not explore:
            for rollout in rollouts:
                rollout.drawn_by = None
        log_rollouts(self.metrics, rollouts)
        return episodes

    def _sample(
        self, *, num_timesteps: Any = None, num_episodes: Any = None, force_reset: bool = False, **kwargs: Any
    ) -> list[Any]:
        quota = self._quota
        reset = force_reset or quota.whole or not self._mid_episode
        self._mid_episode = False
        # RLlib would visit every finished episode again on each turn.
        to_numpy, self.episodes_to_numpy = self.episodes_to_numpy, False
        try:
            episodes = super()._sample(num_timesteps=quota, force_reset=reset, **kwargs)
        finally:
            self.episodes_to_numpy = to_numpy
        self._mid_episode = not quota.whole  # not reached after an error, which may leave a turn half taken
        return [episode.to_numpy() for episode in episodes] if to_numpy else episodes

    def _new_episode(self, env_index: int, episodes: Any = None) -> None:
        episodes = self._ongoing_episodes if episodes is None else episodes
        if self._quota.admits():
            super()._new_episode(env_index, episodes)
            self._quota.begin(episodes[env_index].id_)
        else:
            episodes[env_index] = IdleEpisode()

    def _make_on_episode_callback(self, which: str, idx: int, episodes: Any) -> None:
        if not isinstance(episodes[idx], IdleEpisode):
            super()._make_on_episode_callback(which, idx, episodes)

    def _increase_sampled_metrics(self, num_steps: int, next_obs: Any, episode: Any) -> int:
        """Counts a turn. An env step counts on the turn that moves the env."""
        wiring = self.module.model_config["wiring"]
        env_steps, turn = divmod(episode.env_t, len(wiring.learners) * wiring.network.substeps)
        if env_steps > self._longest:
            raise EndlessError
        moved = int(turn == 0)
        by_turns = self.config.count_steps_by == "agent_steps" and not self._quota.whole
        self._quota.spend(episode.id_, len(next_obs) if by_turns else moved, episode.is_done)
        if episode.is_done:
            self._restarts = 0
        return moved

    def _log_episode_metrics(self, *args: Any, **kwargs: Any) -> None:
        """Does nothing, since `sample` has logged them."""

    # Not one more connector: checkpoints list those, and the user could put another behind it.
    @property
    def _cached_to_module(self) -> Any:
        return self._to_module

    @_cached_to_module.setter
    def _cached_to_module(self, batch: Any) -> None:
        if batch:
            envs = {e.id_: env.unwrapped for e, env in zip(self._ongoing_episodes, self.env.envs, strict=True)}
            settle_inputs(batch, self._shared_data["memorized_map_structure"], envs)
        self._to_module = batch

    def _try_env_reset(self, *, seed: Any = None, options: Any = None) -> Any:
        episodes = self._ongoing_episodes
        while True:
            if self._needs_initial_reset:
                self._draw_seeds()
            seeds = [
                None if isinstance(e, IdleEpisode) else self._env_seeds.pop(i, None) for i, e in enumerate(episodes)
            ]
            try:
                with self.metrics.log_time(ENV_RESET_TIMER), resting(self.env, episodes):
                    return self.env.reset(seed=seeds, options=options)
            except Exception as error:
                self._restart_or_raise(error)

    def _try_env_step(self, actions: Any) -> Any:
        try:
            with self.metrics.log_time(ENV_STEP_TIMER), resting(self.env, self._ongoing_episodes):
                results = self.env.step(actions)
        except Exception as error:
            self.metrics.log_value(NUM_ENV_STEP_FAILURES_LIFETIME, 1, reduce="lifetime_sum")
            self._restart_or_raise(error)
            self._quota.refund()
            return ENV_STEP_FAILURE
        self._log_env_steps(metric=self._metrics_num_try_env_step, num_steps=1)
        return results

    def _restart_or_raise(self, error: Exception) -> None:
        # Ours say that the env does not fit the network, and a new one would not either.
        if isinstance(error, CoagentError) or not self.config.restart_failed_sub_environments:
            raise error
        if self._restarts == _MOST_RESTARTS:
            raise CoagentError(
                f"the env was restarted {_MOST_RESTARTS} times in a row without finishing an episode, and failed "
                f"again with {error!r}. Fix the env, or lower num_envs_per_env_runner: one failure restarts them all."
            ) from error
        self._restarts += 1
        if not isinstance(error, StepFailedRecreateEnvError):  # with which an env asks for it
            logger.error("An env failed, so this runner makes its envs anew.", exc_info=error)
        self.config.disable_env_checking = True  # the check has passed once, and an env that failed in it would raise
        self.make_env()

    def _draw_seeds(self) -> None:
        """Draws new streams each time, or a remade env would replay its failure.

        Needed even without config.seed, since RLlib's env check leaves every env on seed 42.
        """
        root = seeds_of(self)
        root = np.random.SeedSequence(root.entropy, spawn_key=root.spawn_key, n_children_spawned=self._streams_used)
        for_envs, *for_modules = root.spawn(1 + len(self.module))
        self._streams_used = root.n_children_spawned
        self._env_seeds = dict(enumerate(env_seeds(for_envs, self.num_envs)))
        for module, seeds in zip(self.module.values(), for_modules, strict=True):
            module.rng = np.random.default_rng(seeds)

    def get_metrics(self) -> dict[str, Any]:
        return {key: value for key, value in super().get_metrics().items() if key not in _NOT_OURS}

    def get_spaces(self) -> dict[str, Any]:
        if self.env is None:
            return self.spaces
        wiring = self.env.envs[0].unwrapped.wiring
        state = (
            {} if wiring.env_state_space is None else {ENV_STATE_SPACE: (wiring.env_state_space, wiring.action_space)}
        )
        return {**super().get_spaces(), **state, WRAPPED_SPACES: (wiring.observation_space, wiring.action_space)}

    def set_state(self, state: dict[str, Any]) -> None:
        # RLlib skips weights with an older number, as those of an earlier checkpoint have.
        super().set_state({**state, WEIGHTS_SEQ_NO: 0})

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), {"config": self._given_config}


def _wired(config: Any) -> Any:
    """Copies a config, with the network around its env and the mask callback before the user's."""
    network = network_of(config)
    indices = count()

    def make(context: Any) -> CoagentEnv:
        index = next(indices) % config.num_envs_per_env_runner
        made = make_single(config, context.copy_with_overrides(vector_index=index))
        try:
            return CoagentEnv(made, network)
        except CoagentError:
            made.close()
            raise

    wired = config.copy(copy_frozen=False)
    wired.env, wired.gym_env_vectorize_mode = make, "sync"
    wired.normalize_actions = wired.clip_actions = False  # the network scales and clips them itself
    wired.disable_env_checking = True  # it would check our adapter, and spend a step of the user's env
    callbacks = force_list(config.callbacks_class)
    if not any(isinstance(kind, type) and issubclass(kind, ExecutionMaskCallback) for kind in callbacks):
        wired.callbacks_class = [ExecutionMaskCallback, *callbacks]
    if config._env_to_module_connector is not None:
        wired._env_to_module_connector = for_each_agent(config._env_to_module_connector)
    return wired
