"""Stock RLlib PPO for each agent of the PettingZoo env, with none of our corrections: IPPO and MAPPO."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.apis import ValueFunctionAPI
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule
from ray.rllib.utils.metrics import ENV_RUNNER_RESULTS, NUM_ENV_STEPS_SAMPLED_LIFETIME

from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.learning.update.batch import clipped
from coagent_rllib.multiagent.game import features_space
from coagent_rllib.multiagent.registry import make_env
from coagent_rllib.network.wiring import Wiring
from coagent_rllib.rllib.checks import model_options
from coagent_rllib.rllib.drivers.baseline_learner import BaselineLearner
from coagent_rllib.rllib.drivers.baseline_settings import modules_by_agent, stock_settings, turns_per_env_step
from coagent_rllib.rllib.drivers.trainer import AlgorithmTrainer, losses_in
from coagent_rllib.rllib.runners.env import TurnEnv
from coagent_rllib.rllib.runners.turns_filters import merge_agents_apart
from coagent_rllib.rllib.start import light_start

_MOST_AGENTS = 256
_TOTALS = "baseline_episode"  # not "episode", which the user's own wrapper may write


class BaselineEnv(TurnEnv):
    """Notes the wrapped env's returns. With `central`, the global state follows each agent's own inputs."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        env: gym.Env = make_env(config["env"], config["env_config"])
        env = gym.wrappers.RecordEpisodeStatistics(env, stats_key=_TOTALS)
        if limit := config.get("clip_rewards"):  # which RLlib's new API stack never reads
            env = gym.wrappers.TransformReward(env, lambda reward: clipped(np.asarray(reward), limit).item())
        super().__init__(env, config["network"])
        self._central, self.finished = config["central"], list[tuple[float, int]]()
        if self._central:
            extra = self.game.state_space.shape[0]
            spaces = {
                agent: features_space(gym.spaces.flatdim(s) + extra) for agent, s in self.observation_spaces.items()
            }
            self._seat(spaces, self.action_spaces)

    def step(self, action_dict: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        result = super().step(action_dict)
        if result[2]["__all__"] or result[3]["__all__"]:
            self.finished.append((self.game.env_info[_TOTALS]["r"], self.game.env_info[_TOTALS]["l"]))
        return result

    def _show(self, agents: list[str]) -> tuple[dict, dict]:
        seen, infos = super()._show(agents)
        if self._central:
            seen = {agent: np.concatenate([own, self.game.state()]) for agent, own in seen.items()}
        return seen, infos


class CentralCritic(TorchRLModule, ValueFunctionAPI):
    """Two of RLlib's default modules: the actor of one reads the agent's own columns, the critic of the other all."""

    def setup(self) -> None:
        self._own = self.observation_space.shape[0] - self.model_config["state_width"]
        build = partial(DefaultPPOTorchRLModule, action_space=self.action_space, model_config=self.model_config["mlp"])
        self.actor = build(observation_space=features_space(self._own), inference_only=True)
        self.critic = build(observation_space=self.observation_space)
        self.action_dist_cls = self.actor.action_dist_cls

    def _forward(self, batch: Mapping[str, Any], **kwargs: Any) -> dict[str, Any]:
        return self.actor._forward({Columns.OBS: batch[Columns.OBS][:, : self._own]})

    def compute_values(self, batch: Mapping[str, Any], embeddings: Any = None) -> Any:
        return self.critic.compute_values(batch)


def baseline_config(ours: Any, wiring: Wiring, central: bool) -> PPOConfig:
    """A stock config with the settings of `ours`."""
    network, options = wiring.network, model_options(ours)
    policy_of = modules_by_agent(wiring)
    if len(policy_of) > _MOST_AGENTS or network.action_mask:
        raise CoagentError(f"stock PPO serves neither action_mask nor more than {_MOST_AGENTS} agents. Use 'flat'.")
    mlp = asdict(DefaultModelConfig(list(options.hidden), options.activation, vf_share_layers=False))
    spec = partial(RLModuleSpec, model_config=mlp)
    if central:
        settings = {"mlp": mlp, "state_width": max(1, len(wiring.state_columns))}
        spec = partial(RLModuleSpec, CentralCritic, model_config=settings)
    policies = list(dict.fromkeys(policy_of.values()))
    config = PPOConfig().update_from_dict(stock_settings(ours, wiring)).learners(learner_class=BaselineLearner)
    described = {"env": ours.env, "env_config": ours.env_config, "network": network, "central": central}
    config.environment(
        BaselineEnv, env_config={**described, "clip_rewards": ours.clip_rewards}, disable_env_checking=True
    )
    config.multi_agent(policies=policies, policy_mapping_fn=lambda agent, *_, **__: policy_of[agent])
    config.rl_module(rl_module_spec=MultiRLModuleSpec(rl_module_specs={policy: spec() for policy in policies}))
    if options.normalize_observations and any(s.observed and not s.sizes for s in wiring.state_segments):
        config.env_runners(env_to_module_connector=_filters)
    return config


def _filters(*_: Any, **__: Any) -> list[MeanStdFilter]:
    merge_agents_apart(filters := [MeanStdFilter(multi_agent=True)])
    return filters


def _finished(runner: Any) -> list[tuple[float, int]]:
    episodes = []
    for env in runner.env.envs if runner.env else ():
        episodes += env.unwrapped.finished
        env.unwrapped.finished.clear()
    return episodes


class BaselineTrainer(AlgorithmTrainer):
    def __init__(self, config: PPOConfig, wiring: Wiring, address: str | None = None) -> None:
        self._turns = turns_per_env_step(wiring)
        with light_start():
            super().__init__(config, address)

    def iterate(self) -> tuple[int, np.ndarray, dict[str, float]]:
        with limited_threads(1):  # as our own learner has
            results = self._train()
        episodes = [one for some in self.algorithm.env_runner_group.foreach_env_runner(_finished) for one in some]
        turns = int(results[ENV_RUNNER_RESULTS][NUM_ENV_STEPS_SAMPLED_LIFETIME])
        losses = dict(sorted(losses_in(results).items()))  # RLlib's order differs by process
        return turns // self._turns, np.reshape(episodes, (-1, 2)), losses

    def policy(self) -> None:
        return None
