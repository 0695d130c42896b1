"""From what either runner returns to rollouts, by way of the user's learner connectors."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
import tree
from ray.rllib.core.columns import Columns
from ray.rllib.env.single_agent_episode import SingleAgentEpisode
from ray.rllib.policy.sample_batch import MultiAgentBatch, SampleBatch
from ray.rllib.utils.spaces.space_utils import batch as batched

from coagent_rllib.engine.recording.rollout import Rollout, rows_of
from coagent_rllib.errors import CoagentError, warn
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.rllib.runners.episode import DREW_THEM, EnvEpisode
from coagent_rllib.rllib.turns.callback import fragments_of
from coagent_rllib.rllib.turns.trace import Fragment

_OUR_COLUMNS = {Columns.ACTIONS, Columns.REWARDS, Columns.ADVANTAGES, Columns.VALUE_TARGETS, Columns.LOSS_MASK}
_OBSERVE_ON_THE_RUNNER = "Coagents learn from what they saw. Change observations in an env-to-module connector."
_UNREAD_COLUMNS = {Columns.TERMINATEDS, Columns.TRUNCATEDS, Columns.ACTION_LOGP, Columns.ACTION_DIST_INPUTS}
_OWN_REWARDS_STAY = (
    "your code changes an episode's rewards, but some coagents learn from a reward of their own, which stays as it "
    "was. Change that in the env."
)
_ADVICE = {
    "observations": _OBSERVE_ON_THE_RUNNER,
    "actions": DREW_THEM,
    "how an episode ended": "Change that in a wrapper around the env.",
}


class ShapedRollout(Rollout):
    """Marks a rollout in which the user's code may have let rewards depend on a hidden output."""


class _Placed(NamedTuple):
    episode: Any
    rollout: Rollout
    column: int
    moved: np.ndarray  # the rows on which the env moved


def packed(samples: Sequence[Any], episodes: bool = False) -> list[Any]:
    """Keeps only what the learner reads: rollouts and fragments, or with `episodes` the env's own episodes."""
    if all(isinstance(sample, Rollout | Fragment) for sample in samples):
        return list(samples)
    if isinstance(samples[0], SingleAgentEpisode):
        return list(samples) if episodes else rollouts_behind(samples)
    return list(fragments_of(samples))


def rollouts_in(samples: Sequence[Any]) -> list[Rollout]:
    """Returns the rollouts for counting: fragments are not joined, and no connector runs."""
    return [part.rollout if isinstance(part, Fragment) else part for part in packed(samples)]


def drawn_by(weights: str, samples: Sequence[Any]) -> tuple[list[Any], int]:
    """Returns the samples that those weights drew, and the env steps of the others."""
    kept: list[Any] = []
    others: list[Any] = []
    for part in packed(samples, episodes=True):
        holder: Any = _placed(part) if isinstance(part, SingleAgentEpisode) else part
        (kept if getattr(holder, "rollout", holder).drawn_by == weights else others).append(part)
    return kept, sum(rollout.env_steps() for rollout in rollouts_in(others))


def rollouts_of(samples: Sequence[Any], wiring: Wiring, connectors: Callable[..., Any] | None) -> list[Rollout]:
    parts = packed(samples, episodes=True)
    episodes = [part for part in parts if isinstance(part, SingleAgentEpisode)]
    turns = [replace(part.rollout) for part in parts if isinstance(part, Fragment)]
    if connectors:
        fragments = (part for part in parts if isinstance(part, Fragment))
        by_turns = [
            _Placed(part.episode(wiring), rollout, 0, np.flatnonzero(rollout.moved))
            for part, rollout in zip(fragments, turns, strict=True)
            if part.actions
        ]
        removed = _connect([*map(_placed, episodes), *by_turns], wiring, connectors)
        episodes = [episode for episode in episodes if id(episode) not in removed]
        for episode, rollout, _, moved in by_turns:
            if wiring.rewards and not np.array_equal(rollout.reward[moved, 0], episode.get_rewards()):
                warn(_OWN_REWARDS_STAY)
            rollout.reward = rollout.reward.copy()
            rollout.reward[moved, 0] = episode.get_rewards()
            if id(episode) in removed:
                turns.remove(rollout)
    plain = [part for part in parts if isinstance(part, Rollout)]
    return [*plain, *rollouts_behind(episodes), *([Rollout.chain(turns)] if turns else [])]


def rollouts_behind(episodes: Sequence[Any]) -> list[Rollout]:
    """Returns the steps of these episodes alone, with their present rewards: user code may have changed both."""
    found: dict[int, Rollout] = {}
    given = {id(each.rollout): each.rollout for each in map(_placed, episodes)}
    changed = False
    for episode, rollout, column, moved in map(_placed, episodes):
        if id(rollout) not in found:
            found[id(rollout)] = replace(rollout, valid=np.zeros_like(rollout.valid), reward=rollout.reward.copy())
        own = found[id(rollout)]
        own.valid[moved[0] + 1 - rollout.substeps : moved[-1] + 1, column] = True
        own.reward[moved, column] = episode.get_rewards()
        changed = (
            changed or episode.steered or not np.array_equal(own.reward[moved, column], rollout.reward[moved, column])
        )
    if any(
        not np.array_equal(own.reward, given[key].reward) for key, own in found.items() if own.own_rewards is not None
    ):
        warn(_OWN_REWARDS_STAY)
    if changed and any(episode.reads for episode in episodes):
        return [ShapedRollout(**vars(rollout)) for rollout in found.values()]
    return list(found.values())


def as_batch(rollouts: Sequence[Rollout], wiring: Wiring) -> MultiAgentBatch:
    """Returns each policy's executions as RLlib's batch, which a `policies_to_train` function is shown."""
    batches = {}
    for policy, members in wiring.members.items():
        places = [(rollout, node, rollout.executions(node.name)) for rollout in rollouts for node in members]
        columns = {
            Columns.OBS: [rollout.inputs(node, rows) for rollout, node, rows in places],
            Columns.ACTIONS: [rows_of(rollout.outputs[node.name], rows) for rollout, node, rows in places],
            Columns.REWARDS: [rows_of(rollout.reward, rows) for rollout, _, rows in places],
        }
        batches[policy] = SampleBatch({key: torch.from_numpy(np.concatenate(parts)) for key, parts in columns.items()})
    return MultiAgentBatch(batches, sum(rollout.env_steps() for rollout in rollouts))


def _placed(episode: Any) -> _Placed:
    if not isinstance(episode, EnvEpisode) or episode.origin is None:
        raise CoagentError(
            "an episode holds no coagent's outputs: it was cut, sliced or built by hand. "
            "Hand the learner the episodes that a runner's sample() returned."
        )
    rollout = episode.origin.rollout
    return _Placed(episode, rollout, episode.origin.column, episode.rows[rollout.substeps - 1 :: rollout.substeps])


def _connect(placed: list[_Placed], wiring: Wiring, connectors: Callable[..., Any]) -> set[int]:
    """Runs learner connectors, and returns the `id` of each episode that they removed.

    They may also change rewards, and only rebuild observations, as frame stacking does.
    """
    episodes = [each.episode for each in placed]
    before = [copy.deepcopy(_fixed_parts(episode)) for episode in episodes]
    given = set(map(id, episodes))
    batch = connectors(batch={}, episodes=episodes, shared_data={}) or {}
    if clash := _OUR_COLUMNS & set(batch):
        raise CoagentError(
            f"a learner connector wrote {sorted(clash)} into the batch, which coagents do not learn from. "
            "Change rewards in the episodes, with set_rewards."
        )
    if unread := sorted(_UNREAD_COLUMNS & set(batch)):
        warn(f"a learner connector wrote {unread} into the batch, to no effect: coagents do not learn from that.")
    written = batch.get(Columns.OBS, {})
    for each, old in zip(placed, before, strict=True):
        items = written.get((each.episode.id_,)) if isinstance(written, Mapping) else None
        # Later chunks are let through: with a short episode_lookback_horizon, they lack frames that the runner had.
        if items and each.episode.t_started == 0 and not _was_seen(items, each, wiring):
            raise CoagentError(f"a learner connector wrote other 'obs' than the runner had. {_OBSERVE_ON_THE_RUNNER}")
        for part, new in _fixed_parts(each.episode).items():
            if len(old[part]) != len(new) or not all(map(np.array_equal, old[part], new)):
                warn(f"a learner connector changed {part}, to no effect. {_ADVICE[part]}")
    if not isinstance(written, Mapping):
        warn(f"a learner connector wrote 'obs' for no particular episode, to no effect. {_OBSERVE_ON_THE_RUNNER}")
    if not given.issuperset(map(id, episodes)):
        warn(
            "a learner connector added or replaced episodes, to no effect. Coagents learn from those that they played."
        )
        return set()
    return given.difference(map(id, episodes))


def _fixed_parts(episode: Any) -> dict[str, list[Any]]:
    return {
        "observations": tree.flatten(episode.observations.data),
        "actions": tree.flatten(episode.actions.data),
        "how an episode ended": [episode.is_terminated, episode.is_truncated],
    }


def _was_seen(items: list[Any], placed: _Placed, wiring: Wiring) -> bool:
    if "obs" not in wiring.encoders:
        return True
    seen = placed.rollout.board[placed.moved, placed.column, wiring.places["obs"]]
    rebuilt = np.zeros_like(seen)
    try:
        wiring.encoders["obs"].write(rebuilt, batched(items, individual_items_already_have_batch_dim="auto"))
    except CoagentError:
        return False
    return np.allclose(rebuilt, seen, atol=1e-5)
