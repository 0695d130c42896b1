"""The vector sampler as an RLlib EnvRunner."""

from functools import partial
from typing import Any

import gymnasium as gym
import ray
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import COMPONENT_RL_MODULE
from ray.rllib.env.env_context import EnvContext
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.utils import force_list
from ray.rllib.utils.checkpoints import Checkpointable
from ray.rllib.utils.framework import get_device
from ray.rllib.utils.metrics import NUM_ENV_STEPS_SAMPLED_LIFETIME, SAMPLE_TIMER

from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.models import chooser
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.learning.sampling.rollout import Rollout
from coagent_rllib.learning.sampling.sampler import Sampler
from coagent_rllib.learning.sampling.vector_envs import make_vector_env, vectorise
from coagent_rllib.rllib.runners.envs import WRAPPED_SPACES, env_creator, log_rollouts, make_one, seeds_of


class VectorRunner(EnvRunner, Checkpointable):
    def __init__(self, config: Any, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self._callbacks = [kind() for kind in force_list(config.callbacks_class)]
        self._sampler: Sampler | None = None
        self.num_envs = config.num_envs_per_env_runner
        self.spaces = kwargs.get("spaces") or {}
        if not self.spaces:  # beside remote runners, the local one is given spaces and needs no env
            self.make_env()
        try:
            self.make_module()
        except CoagentError:
            self.stop()
            raise

    def make_env(self) -> None:
        self.stop()
        config, creator = self.config, env_creator(self.config.env)
        mode = gym.VectorizeMode(config.gym_env_vectorize_mode).value
        context = partial(EnvContext, config.env_config, self.worker_index or 0, num_workers=config.num_env_runners)
        if creator is None:
            self.env = make_vector_env(config.env, config.env_config, self.num_envs, mode)
        else:
            makers = [partial(make_one, config.env, creator, context(vector_index=i)) for i in range(self.num_envs)]
            self.env = _vector_env_of(makers, mode)
        self._sampler = None
        self.spaces = {WRAPPED_SPACES: (self.env.single_observation_space, self.env.single_action_space)}
        arguments = {"env_runner": self, "metrics_logger": self.metrics, "env": self.env, "env_context": context()}
        make_callback(
            "on_environment_created", self._callbacks, config.callbacks_on_environment_created, kwargs=arguments
        )

    def make_module(self) -> None:
        self.module = self.config.get_multi_rl_module_spec(spaces=self.spaces, inference_only=True).build()
        device = get_device(self.config, self.config.num_gpus_per_env_runner if self.worker_index else 0)
        self._models = {name: module.to(device).model for name, module in self.module.items()}

    def sample(
        self,
        *,
        num_timesteps: int | None = None,
        num_episodes: int | None = None,
        explore: bool | None = None,
        force_reset: bool = False,
    ) -> list[Rollout]:
        if num_timesteps == 0 or num_episodes == 0:  # evaluation may have nothing left for this runner
            return []
        if self.env is None:
            self.make_env()
        config = self.config
        if self._sampler is None:
            self._sampler = Sampler(self.env, self.module.model_config["wiring"], seeds_of(self))
        steps = num_timesteps or config.get_rollout_fragment_length(self.worker_index or 0) * self.num_envs
        with self.metrics.log_time(SAMPLE_TIMER), limited_threads(config.num_cpus_per_env_runner):
            choose = chooser(
                self._models, self._sampler.rng if (config.explore if explore is None else explore) else None
            )
            if num_episodes is not None:
                rollout = self._sampler.episodes(choose, num_episodes)
            elif num_timesteps is None and config.batch_mode == "complete_episodes":
                rollout = self._sampler.episodes(choose, env_steps=steps)
            else:
                rollout = self._sampler.fragment(choose, steps, reset=force_reset)
        log_rollouts(self.metrics, [rollout])
        return [rollout]

    def get_metrics(self) -> dict[str, Any]:
        return self.metrics.reduce()

    def get_spaces(self) -> dict[str, Any]:
        return self.spaces

    def get_state(self, components: Any = None, *, not_components: Any = None, **kwargs: Any) -> dict[str, Any]:
        state = {NUM_ENV_STEPS_SAMPLED_LIFETIME: self.num_env_steps_sampled_lifetime}
        if self._check_component(COMPONENT_RL_MODULE, components, not_components):
            wanted = self._get_subcomponents(COMPONENT_RL_MODULE, components)
            state[COMPONENT_RL_MODULE] = self.module.get_state(wanted, **kwargs)
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        if (weights := state.get(COMPONENT_RL_MODULE)) is not None:
            self.module.set_state(ray.get(weights) if isinstance(weights, ray.ObjectRef) else weights)
        if NUM_ENV_STEPS_SAMPLED_LIFETIME in state:
            self.num_env_steps_sampled_lifetime = state[NUM_ENV_STEPS_SAMPLED_LIFETIME]

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), {"config": self.config}

    def assert_healthy(self) -> None:
        assert self.env is not None

    def stop(self) -> None:
        if self.env is not None:
            self.env.close()


def _vector_env_of(makers: list[Any], mode: str) -> gym.vector.VectorEnv:
    """A creator may also return a vector env of its own."""
    first = makers[0]()
    if isinstance(first, gym.vector.VectorEnv):
        if first.num_envs != len(makers):
            first.close()
            raise CoagentError(
                f"the env creator gave a vector env of {first.num_envs} envs, but num_envs_per_env_runner is "
                f"{len(makers)}. Make them equal."
            )
        return first
    if mode == "async":
        first.close()
        return vectorise(makers, mode)
    return vectorise([lambda: first, *makers[1:]])
