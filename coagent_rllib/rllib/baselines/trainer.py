"""IPPO and MAPPO: stock RLlib PPO for each agent of the PettingZoo env, with the mask and the env's time or without."""

import json
from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.utils.metrics import ENV_RUNNER_RESULTS, NUM_ENV_STEPS_SAMPLED_LIFETIME

from coagent_rllib.engine.agent_returns import AgentReturns
from coagent_rllib.engine.stepper import Chooser
from coagent_rllib.errors import CoagentError, warn
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import agent_names
from coagent_rllib.policy.trained import CoagentPolicy
from coagent_rllib.rllib.baselines.callbacks import TimedCallback, UntimedCallback
from coagent_rllib.rllib.baselines.chooser import StockChooser
from coagent_rllib.rllib.baselines.envs import TRUE_MASK, BaselineEnv, DecisionEnv, wrapped
from coagent_rllib.rllib.baselines.learner import BaselineLearner
from coagent_rllib.rllib.baselines.modules import CentralCritic, stock_model_config
from coagent_rllib.rllib.baselines.policy import baseline_policy, obstacle
from coagent_rllib.rllib.baselines.returns import ScaledModule
from coagent_rllib.rllib.baselines.settings import Pace, every_turn, modules_by_agent, stock_settings
from coagent_rllib.rllib.compat.start import light_start
from coagent_rllib.rllib.drivers.trainer import AlgorithmTrainer, execution_rates_in, losses_in
from coagent_rllib.rllib.settings.checks import model_options
from coagent_rllib.rllib.turns.filters import merge_agents_apart
from coagent_rllib.simulators.env_state import state_space_of

_MOST_AGENTS = 256
_STEPS_FILE = "atomic_steps.json"
SCALED_FILE = "scaled_returns"  # empty; in a checkpoint whose critics standardise returns


class _TrueMasks(ConnectorV2):
    """Follows the filter, which standardises the masks too."""

    def __call__(self, *, batch: dict[str, Any], episodes: list[Any], **kwargs: Any) -> dict[str, Any]:
        for episode in self.single_agent_episode_iterator(episodes):
            if TRUE_MASK in (info := episode.get_infos(-1)):
                start, mask = info[TRUE_MASK]
                episode.get_observations(-1)[start : start + len(mask)] = mask
        return batch


def baseline_config(ours: Any, wiring: Wiring, algorithm: str) -> PPOConfig:
    """Builds a stock config with the settings of `ours`."""
    options, policy_of = model_options(ours), modules_by_agent(wiring)
    central = algorithm.startswith("mappo")
    timed = algorithm.endswith("-timed")
    if len(policy_of) > _MOST_AGENTS:
        raise CoagentError(f"stock PPO serves at most {_MOST_AGENTS} agents, not {len(policy_of):,}. Use 'flat'.")
    described = {"env": ours.env, "env_config": ours.env_config, "network": wiring.network, "central": central}
    described |= {"clip_rewards": ours.clip_rewards, "seed": ours.seed, "critic_state": ours.critic_state}
    if ours.critic_state and not central:
        warn(f"{algorithm} has no central critic, so critic_state has no effect on it.")
    elif ours.critic_state:
        with closing(wrapped(described)) as probe:
            wiring = Wiring(wiring.network, wiring.observation_space, wiring.action_space, state_space_of(probe))
    env, pace = (
        (DecisionEnv, _decisions(described, policy_of))
        if algorithm == "ippo-async"
        else (BaselineEnv, every_turn(wiring, timed))
    )
    config = PPOConfig().update_from_dict(stock_settings(ours, wiring, pace)).learners(learner_class=BaselineLearner)
    config.environment(env, env_config=described, disable_env_checking=True)
    config.callbacks(TimedCallback if timed else UntimedCallback)
    # The learner does it. The runner would go through all finished episodes on every turn, in quadratic time.
    config.episodes_to_numpy = False
    if wiring.recurrent:  # RLlib loses an agent's state at a cut, unless its last turn lies within the lookback
        config.episode_lookback_horizon = 2 * len(policy_of)
        config.batch_mode = "complete_episodes" if env is DecisionEnv else config.batch_mode

    specs = {}
    for name, node in wiring.learners.items():
        mlp = stock_model_config(wiring.blueprints[node.policy], options)
        for unit, agent in enumerate(agent_names(name, node.coagent)):
            settings = {"mlp": mlp, "state_width": max(1, len(wiring.public_columns)) * central}
            settings["max_seq_len"] = mlp["max_seq_len"]  # where RLlib's connectors look for it
            if name in wiring.masks:
                start = wiring.blueprints[node.policy].width + unit * node.output.features
                settings["mask"] = start, start + node.output.features
            plain = not central and name not in wiring.masks
            kind, given = (ScaledModule, mlp) if plain else (CentralCritic, settings)
            specs[policy_of[agent]] = RLModuleSpec(kind, model_config=given)
    config.multi_agent(policies=list(specs), policy_mapping_fn=lambda agent, *_, **__: policy_of[agent])
    config.rl_module(rl_module_spec=MultiRLModuleSpec(rl_module_specs=specs))
    if options.normalize_observations and any(s.observed and not s.sizes for s in wiring.critic_segments):
        config.env_runners(env_to_module_connector=_filters)
    return config


def _filters(*_: Any, **__: Any) -> list[ConnectorV2]:
    merge_agents_apart()  # the config in an earlier release's checkpoint has no callback to do it
    return [MeanStdFilter(multi_agent=True), _TrueMasks()]


def _decisions(described: Mapping[str, Any], policy_of: Mapping[str, str]) -> Pace:
    with closing(DecisionEnv(described)) as env:
        turns, asked = env.pilot()
    rows: Counter[str] = Counter()
    for agent, rate in asked.items():
        rows[policy_of[agent]] += rate
    return Pace(turns, max(rows.values()), discounts=1)


def _progress(runner: Any) -> tuple[list[tuple[float, int]], list[dict[Any, float]], int]:
    """Returns the episodes that have ended since the last call, their returns by agent, and any count of steps."""
    episodes = list[tuple[float, int]]()
    by_agent = list[dict[Any, float]]()
    steps = 0
    if runner.env:
        for env in (env.unwrapped for env in runner.env.envs):
            episodes = episodes + env.finished
            env.finished = []
            by_agent = by_agent + env.agent_returns
            env.agent_returns = []
            if isinstance(env, DecisionEnv):
                steps = steps + env.atomic_steps
                env.atomic_steps = 0
    return episodes, by_agent, steps


class BaselineTrainer(AlgorithmTrainer):
    def __init__(self, config: PPOConfig, wiring: Wiring, address: str | None = None, env: Any = None) -> None:
        """`env` describes the env, for the saved policy."""
        self._env = env
        self._agent_returns = AgentReturns()
        self._wiring = wiring
        self._turns = int(every_turn(wiring).turns)
        self._substeps = wiring.network.substeps
        self._counts, self._atomic_steps = config.env is DecisionEnv, 0  # its turns say nothing of env steps
        self._scaled = True
        with light_start():
            super().__init__(config, address)

    def iterate(self) -> tuple[int, np.ndarray, dict[str, float]]:
        with limited_threads(1):  # as our own learner has
            results = self._train()
        episodes, by_agent, steps = zip(*self.algorithm.env_runner_group.foreach_env_runner(_progress), strict=True)
        for returns in chain.from_iterable(by_agent):
            self._agent_returns.add(returns)
        self._atomic_steps += sum(steps)
        turns = int(results[ENV_RUNNER_RESULTS][NUM_ENV_STEPS_SAMPLED_LIFETIME])
        env_steps = self._atomic_steps // self._substeps if self._counts else turns // self._turns
        metrics = self._agent_returns.columns() | dict(sorted(execution_rates_in(results).items()))
        metrics |= dict(sorted(losses_in(results).items()))
        return env_steps, np.reshape([one for some in episodes for one in some], (-1, 2)), metrics

    def report(self) -> dict[str, Any]:
        return {}

    def diagnosis(self) -> list[str]:
        return []  # only our own learner watches for the causes

    def save(self, folder: Path) -> None:
        super().save(folder)
        if self._scaled:
            (folder / SCALED_FILE).touch()
        if self._counts:
            (folder / _STEPS_FILE).write_text(json.dumps(self._atomic_steps))

    def restore(self, folder: Path) -> None:
        super().restore(folder)
        self._scaled = scaled = (folder / SCALED_FILE).exists()
        self.algorithm.learner_group.foreach_learner(lambda learner: setattr(learner.absorbing, "active", scaled))
        if not scaled:
            warn(f"{folder.parent} holds a run whose critic began without standardised returns, and goes on without.")
        if self._counts:
            self._atomic_steps = json.loads((folder / _STEPS_FILE).read_text())

    def policy(self) -> CoagentPolicy | None:
        filtered = self.algorithm.config._env_to_module_connector is not None
        if reason := obstacle(self._wiring, not self._counts, filtered):
            warn(f"this stock baseline saves no policy, since {reason}. Its weights are in the run's checkpoint.")
            return None
        return baseline_policy(self.algorithm.env_runner, self._wiring, self._env)

    def chooser(self, rng: np.random.Generator) -> Chooser:
        return StockChooser(self.algorithm.env_runner, self._wiring, rng, every_turn=not self._counts)
