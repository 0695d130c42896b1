"""From what either runner returns to rollouts, by way of the user's learner connectors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ray.rllib.core.columns import Columns
from ray.rllib.env.single_agent_episode import SingleAgentEpisode

from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.sampling.rollout import Rollout
from coagent_rllib.network.wiring import Wiring
from coagent_rllib.rllib.runners.callback import fragments_of
from coagent_rllib.rllib.runners.trace import Fragment

_OUR_COLUMNS = {
    Columns.OBS,
    Columns.ACTIONS,
    Columns.REWARDS,
    Columns.ADVANTAGES,
    Columns.VALUE_TARGETS,
    Columns.LOSS_MASK,
}


def packed(samples: Sequence[Any]) -> list[Rollout | Fragment]:
    """Only what the learner reads, without RLlib's episodes."""
    ours = [sample for sample in samples if isinstance(sample, Rollout | Fragment)]
    return ours or list(fragments_of(samples))


def rollouts_of(samples: Sequence[Any], wiring: Wiring, connectors: Callable[..., Any] | None) -> list[Rollout]:
    parts = packed(samples)
    fragments = [part for part in parts if isinstance(part, Fragment)]
    rollouts = [part for part in parts if isinstance(part, Rollout)]
    if fragments:
        shaped = _shaped(fragments, wiring, connectors) if connectors else [part.rollout for part in fragments]
        rollouts.append(Rollout.chain(shaped))
    return rollouts


def _shaped(fragments: list[Fragment], wiring: Wiring, connectors: Callable[..., Any]) -> list[Rollout]:
    """Connectors see the wrapped env's episodes, as they did before there was a network, and may change rewards."""
    episodes = {id(part): _episode(part, wiring) for part in fragments if part.actions}
    batch = connectors(batch={}, episodes=list(episodes.values()), shared_data={})
    if clash := _OUR_COLUMNS & set(batch or ()):
        raise CoagentError(
            f"a learner connector wrote {sorted(clash)} into the batch, which coagents do not learn from. "
            "Change rewards in the episodes, and observations with a Gymnasium wrapper."
        )
    rollouts = []
    for part in fragments:
        reward = part.rollout.reward.copy()
        if part.actions:
            reward[part.rollout.moved] = episodes[id(part)].get_rewards()
        rollouts.append(replace(part.rollout, reward=reward))
    return rollouts


def _episode(fragment: Fragment, wiring: Wiring) -> SingleAgentEpisode:
    rollout = fragment.rollout
    terminated = bool(rollout.terminated.any())
    return SingleAgentEpisode(
        observations=fragment.observations,
        observation_space=wiring.observation_space,
        actions=fragment.actions,
        action_space=wiring.action_space,
        rewards=np.ravel(rollout.reward[rollout.moved]).tolist(),
        terminated=terminated,
        truncated=len(rollout.episodes) > 0 and not terminated,
        t_started=int(rollout.step[0, 0]) // rollout.substeps,
        len_lookback_buffer=0,
    ).to_numpy()
