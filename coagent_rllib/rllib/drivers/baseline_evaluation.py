"""Whole episodes of a stock baseline's frozen modules, in envs of their own."""

from collections import defaultdict
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import torch
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.core.columns import Columns
from ray.rllib.utils.spaces.space_utils import unsquash_action

from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.rllib.drivers.baseline_envs import TRUE_MASK

_ENVS = 32


def evaluate_stock(algorithm: Any, episodes: int, seed: int, longest: int) -> np.ndarray:
    """[episodes, 3]: return, length and decisions. RLlib's own evaluation would keep the first episodes to finish."""
    config, found = algorithm.config, list[tuple[float, int, int]]()
    seeds = np.random.SeedSequence(seed).generate_state(episodes).tolist()
    with ExitStack() as stack:
        for context in (limited_threads(1), torch.random.fork_rng(devices=[]), torch.no_grad()):
            stack.enter_context(context)
        torch.manual_seed(seed)
        settings = {**config.env_config, "longest": longest}
        envs = [stack.enter_context(closing(config.env(settings))) for _ in range(min(episodes, _ENVS))]
        for first in range(0, episodes, _ENVS):
            shown = {env: env.reset(seed=own) for env, own in zip(envs, seeds[first:], strict=False)}
            while shown:
                for env, actions in _actions(algorithm, shown).items():
                    observations, _, terminated, truncated, infos = env.step(actions)
                    shown[env] = observations, infos
                    if terminated["__all__"] or truncated["__all__"]:
                        found.append((*env.finished[-1], env.game.decisions))
                        del shown[env]
    return np.array(found, float)


def _actions(algorithm: Any, shown: dict[Any, tuple[dict, dict]]) -> dict[Any, dict[str, Any]]:
    runner, asked = algorithm.env_runner, defaultdict(list)
    filters = [c._filters for c in runner._env_to_module.connectors if isinstance(c, MeanStdFilter) and c._filters]
    for env, (observations, infos) in shown.items():
        for agent, observation in observations.items():
            seen = np.array(filters[0][agent](observation, update=False) if filters else observation, np.float32)
            if TRUE_MASK in infos[agent]:
                start, mask = infos[agent][TRUE_MASK]
                seen[start : start + len(mask)] = mask
            asked[algorithm.config.policy_mapping_fn(agent)].append((env, agent, seen))
    actions: dict[Any, dict[str, Any]] = {env: {} for env in shown}
    for name, rows in asked.items():
        module = runner.module[name]
        scores = module.forward_exploration({Columns.OBS: torch.from_numpy(np.stack([row[2] for row in rows]))})
        drawn = module.get_exploration_action_dist_cls().from_logits(scores[Columns.ACTION_DIST_INPUTS]).sample()
        for (env, agent, _), action in zip(rows, drawn.numpy(), strict=True):
            actions[env][agent] = unsquash_action(action, env.action_spaces[agent])
    return actions
