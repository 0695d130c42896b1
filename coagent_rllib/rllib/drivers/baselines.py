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
from coagent_rllib.multiagent.game import features_space
from coagent_rllib.multiagent.registry import make_env
from coagent_rllib.network.network import agent_names
from coagent_rllib.network.wiring import Wiring
from coagent_rllib.rllib.checks import model_options
from coagent_rllib.rllib.drivers.trainer import AlgorithmTrainer, losses_in
from coagent_rllib.rllib.runners.env import TurnEnv
from coagent_rllib.rllib.start import light_start

_SAME = (
    *("lambda_", "clip_param", "use_kl_loss", "kl_coeff", "kl_target", "vf_loss_coeff", "vf_clip_param", "num_epochs"),
    *("grad_clip", "grad_clip_by", "shuffle_batch_per_epoch", "num_envs_per_env_runner", "num_env_runners", "seed"),
    *("batch_mode", "clip_rewards", "log_sys_usage", "log_level"),
)
SERVED = (
    *_SAME,
    *("gamma", "lr", "entropy_coeff", "train_batch_size_per_learner", "minibatch_size"),
    *("model_config", "normalize_observations"),
)
_MOST_AGENTS = 256
_TOTALS = "baseline_episode"  # not "episode", which the user's own wrapper may write


class BaselineEnv(TurnEnv):
    """Notes the wrapped env's returns. With `central`, the global state follows each agent's own inputs."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        env = make_env(config["env"], config["env_config"])
        super().__init__(gym.wrappers.RecordEpisodeStatistics(env, stats_key=_TOTALS), config["network"])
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
    """A stock config with the settings of `ours`. RLlib counts turns, so counts of env steps are scaled."""
    network, options = wiring.network, model_options(ours)
    policy_of = {
        agent: node.policy if node.coagent.units is None else f"{node.policy}_{unit}"
        for name, node in wiring.nodes.items()
        for unit, agent in enumerate(agent_names(name, node.coagent))
    }
    if len(policy_of) > _MOST_AGENTS or network.action_mask:
        raise CoagentError(f"stock PPO serves neither action_mask nor more than {_MOST_AGENTS} agents. Use 'flat'.")
    turns = _turns_per_env_step(wiring)
    mlp = asdict(DefaultModelConfig(list(options.hidden), options.activation, vf_share_layers=False))
    spec = partial(RLModuleSpec, model_config=mlp)
    if central:
        settings = {"mlp": mlp, "state_width": max(1, len(wiring.state_columns))}
        spec = partial(RLModuleSpec, CentralCritic, model_config=settings)
    policies = list(dict.fromkeys(policy_of.values()))
    config = PPOConfig().update_from_dict({key: getattr(ours, key) for key in _SAME})
    described = {"env": ours.env, "env_config": ours.env_config, "network": network, "central": central}
    config.environment(BaselineEnv, env_config=described, disable_env_checking=True)
    config.multi_agent(policies=set(policies), policy_mapping_fn=lambda agent, *_, **__: policy_of[agent])
    config.rl_module(rl_module_spec=MultiRLModuleSpec(rl_module_specs={policy: spec() for policy in policies}))
    config.training(
        gamma=ours.gamma ** (1 / network.substeps),
        lr=_scaled(ours.lr, turns),
        entropy_coeff=_scaled(ours.entropy_coeff, turns),
        train_batch_size_per_learner=ours.train_batch_size_per_learner * turns,
        minibatch_size=ours.minibatch_size and ours.minibatch_size * network.substeps,  # RLlib's is in a module's rows
    )
    if options.normalize_observations and any(s.observed and not s.sizes for s in wiring.state_segments):
        config.env_runners(env_to_module_connector=lambda *_, **__: MeanStdFilter(multi_agent=True))
    return config


def _turns_per_env_step(wiring: Wiring) -> int:
    return wiring.network.substeps * sum(node.units for node in wiring.nodes.values())


def _scaled(schedule: Any, turns: int) -> Any:
    return [[steps * turns, value] for steps, value in schedule] if isinstance(schedule, list) else schedule


def _finished(runner: Any) -> list[tuple[float, int]]:
    episodes = []
    for env in runner.env.envs if runner.env else ():
        episodes += env.unwrapped.finished
        env.unwrapped.finished.clear()
    return episodes


class BaselineTrainer(AlgorithmTrainer):
    def __init__(self, config: PPOConfig, wiring: Wiring, address: str | None = None) -> None:
        self._turns = _turns_per_env_step(wiring)
        with light_start():
            super().__init__(config, address)

    def iterate(self) -> tuple[int, np.ndarray, dict[str, float]]:
        with limited_threads(1):  # as our own learner has
            results = self._train()
        episodes = [one for some in self.algorithm.env_runner_group.foreach_env_runner(_finished) for one in some]
        turns = int(results[ENV_RUNNER_RESULTS][NUM_ENV_STEPS_SAMPLED_LIFETIME])
        return turns // self._turns, np.reshape(episodes, (-1, 2)), losses_in(results)

    def policy(self) -> None:
        return None
