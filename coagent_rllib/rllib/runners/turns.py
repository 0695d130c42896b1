"""RLlib's multi-agent runner, counting in the wrapped env's terms."""

import math
from collections.abc import Callable
from itertools import count
from typing import Any

import gymnasium as gym
import numpy as np
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from ray.rllib.utils import force_list
from ray.rllib.utils.metrics import WEIGHTS_SEQ_NO

from coagent_rllib.architectures import resolve
from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.rllib.runners.callback import ExecutionMaskCallback, fragments_of
from coagent_rllib.rllib.runners.env import CoagentEnv
from coagent_rllib.rllib.runners.envs import WRAPPED_SPACES, env_creator, log_rollouts, make_one, seeds_of

_ROUNDS = 4  # env steps of each env between two looks at whether the wanted episodes are over
# RLlib's counts of turns, and a number that `set_state` does not keep.
_NOT_OURS = ("env_to_module_sum_episodes_length_in", "env_to_module_sum_episodes_length_out", WEIGHTS_SEQ_NO)


class TurnsRunner(MultiAgentEnvRunner):
    """RLlib's own loop steps the PettingZoo env. This class changes how it counts, seeds and picks episodes."""

    def __init__(self, config: Any, **kwargs: Any) -> None:
        self._given_config = config
        self._wanted: set[str] = set()
        self._episodes_left = self._env_steps_left = 0.0  # while both last, a new episode is wanted
        self._mid_episode = False
        if getattr(config, "network", None) is not None:  # else it was wired by hand
            config = _wired(config)
        super().__init__(config, **kwargs)

    def sample(self, *, num_timesteps: int | None = None, num_episodes: int | None = None, **kwargs: Any) -> list[Any]:
        config = self.config
        if num_episodes is not None:
            self._episodes_left, self._env_steps_left = num_episodes, math.inf
        elif num_timesteps is None and config.batch_mode == "complete_episodes":
            self._episodes_left = math.inf
            self._env_steps_left = config.get_rollout_fragment_length(self.worker_index or 0) * self.num_envs
        with limited_threads(config.num_cpus_per_env_runner):
            episodes = super().sample(num_timesteps=num_timesteps, num_episodes=num_episodes, **kwargs)
        log_rollouts(self.metrics, [fragment.rollout for fragment in fragments_of(episodes)])
        return episodes

    def _sample(
        self,
        *,
        num_timesteps: int | None = None,
        num_episodes: int | None = None,
        force_reset: bool = False,
        **kwargs: Any,
    ) -> list[Any]:
        reset, self._mid_episode = force_reset or not self._mid_episode, num_timesteps is not None
        if num_timesteps is not None:
            return super()._sample(num_timesteps=num_timesteps, force_reset=reset, **kwargs)
        # RLlib keeps the first episodes to finish, which favours short ones. Keep the first to begin.
        kept: list[Any] = []
        for index in count():
            chunks = super()._sample(num_timesteps=_ROUNDS * self.num_envs, force_reset=index == 0, **kwargs)
            kept += [chunk for chunk in chunks if chunk.id_ in self._wanted]
            self._wanted -= {chunk.id_ for chunk in chunks if chunk.is_done}
            if not self._wanted:
                break
        self._episodes_left = 0
        return kept

    def _new_episode(self, env_index: int, episodes: Any = None) -> None:
        super()._new_episode(env_index, episodes)
        if self._episodes_left > 0 and self._env_steps_left > 0:
            self._wanted.add((episodes or self._ongoing_episodes)[env_index].id_)
            self._episodes_left -= 1

    def _increase_sampled_metrics(self, num_steps: int, next_obs: Any, episode: Any) -> int:
        """RLlib's loop adds up what this returns: 1 on the turn that moves the env."""
        network = self.module.model_config["wiring"].network
        moved = int(episode.env_t % (len(network.order) * network.substeps) == 0)
        self._env_steps_left -= moved
        return moved

    def _log_episode_metrics(self, *args: Any, **kwargs: Any) -> None:
        """`sample` has logged them."""

    def _try_env_reset(self, *, seed: Any = None, options: Any = None) -> Any:
        # Seeded even without config.seed, since RLlib's env check leaves every env on seed 42.
        if self._needs_initial_reset:
            for_envs, *for_modules = seeds_of(self).spawn(1 + len(self.module))
            seed = for_envs.generate_state(self.num_envs).tolist()
            for module, seeds in zip(self.module.values(), for_modules, strict=True):
                module.rng = np.random.default_rng(seeds)
        return super()._try_env_reset(seed=seed, options=options)

    def _try_env_step(self, actions: Any) -> Any:
        try:
            return super()._try_env_step(actions)
        except RuntimeError as error:  # RLlib's has no message
            raise error.__cause__ or error from None

    def get_metrics(self) -> dict[str, Any]:
        return {key: value for key, value in super().get_metrics().items() if key not in _NOT_OURS}

    def get_spaces(self) -> dict[str, Any]:
        if self.env is None:
            return self.spaces
        wiring = self.env.envs[0].unwrapped.wiring
        return {**super().get_spaces(), WRAPPED_SPACES: (wiring.observation_space, wiring.action_space)}

    def set_state(self, state: dict[str, Any]) -> None:
        # RLlib skips weights with an older number, as those of an earlier checkpoint have.
        super().set_state({**state, WEIGHTS_SEQ_NO: 0})

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), {"config": self._given_config}


def _wired(config: Any) -> Any:
    """A copy that has the network around its env, and the mask callback before the user's."""
    env, creator, network, indices = config.env, env_creator(config.env), resolve(config.network), count()

    def make(context: Any) -> CoagentEnv:
        made = make_one(
            env, creator, context.copy_with_overrides(vector_index=next(indices) % config.num_envs_per_env_runner)
        )
        if not isinstance(made, gym.Env):
            raise CoagentError("the turns sampler needs single envs, but the creator gave a vector env.")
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
        wired._env_to_module_connector = _for_each_agent(config._env_to_module_connector)
    return wired


def _for_each_agent(build: Callable[..., Any]) -> Callable[..., Any]:
    """RLlib's filters, set up for one agent, have a switch to treat each agent apart."""

    def connectors(*arguments: Any) -> list[Any]:
        built = force_list(build(*arguments))
        for connector in built:
            if hasattr(connector, "_multi_agent"):
                connector._multi_agent = True
        return built

    return connectors
