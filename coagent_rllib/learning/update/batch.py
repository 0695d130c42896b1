"""From rollouts to a batch: each policy's executions with their credit, and the critic's targets."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coagent_rllib.engine.blackboard import execution_cost
from coagent_rllib.engine.recording.boards import Selection, chunks, rows_of, select
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.learning.models.critics import GLOBAL, Critic, ValueModel
from coagent_rllib.learning.update import credit, hindsight
from coagent_rllib.learning.update.deliveries import Deliveries, hidden_inputs
from coagent_rllib.learning.update.novelty import novelty_bonus
from coagent_rllib.learning.update.prices import charges
from coagent_rllib.learning.update.reuse import Cuts, Importance
from coagent_rllib.learning.update.sequences import first_rows
from coagent_rllib.network.coagent import PREV
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring


@dataclass(frozen=True)
class CreditOptions:
    gamma: float
    lambda_: float = 1.0
    discount_weighting: bool = True
    standardise: bool = False
    clip_rewards: bool | float | Sequence[float] | None = None  # as in RLlib: True keeps the sign alone
    prices: Mapping[str, float] = field(default_factory=dict)  # of the coagents that have a budget
    optimism: float = 0.0  # on standardised credit
    max_seq_len: int = 20  # executions of a recurrent coagent
    novelty_bonus: float = 0.0
    measure_spread: bool = False
    cuts: Cuts = field(default_factory=Cuts)  # of the importance weights


@dataclass
class ModelBatch:
    """What one model learns from."""

    atomic_step: np.ndarray  # [B] which of the batch's atomic steps each row comes from
    inputs: Any  # [B, features]: an array, or a `Selection`
    executed: np.ndarray  # [B, units]
    target: np.ndarray  # [B, 1 or units]: a policy's advantage, or a critic's return
    outputs: np.ndarray  # [B, units, components]; empty for the state's value
    # With hindsight: q(u) and A(u), the latter with a length of 1 on the axes along which it is constant.
    posterior: np.ndarray | None = None  # [B, values, units, components]
    target_by_value: np.ndarray | None = None
    logits: np.ndarray | None = None  # [B, units, width] that the outputs were drawn from, if they were kept
    since_first: np.ndarray | None = None  # [B] of a recurrent coagent: how many rows back its sequence begins
    importance: np.ndarray | None = None  # [B, 1 or units] by which `target` is multiplied, if any batch is reused


@dataclass
class Batch:
    steps: int  # atomic steps
    env_steps: int
    episodes: int  # that begin in it
    policies: dict[str, ModelBatch]
    critics: dict[str, ModelBatch]  # keyed like `Critic.by_policy`
    spread: float = 0.0  # of the credit in the reward's units, if prices or `measure_spread` ask for it


def build_batch(
    rollouts: Sequence[Rollout],
    wiring: Wiring,
    critic: Critic | None,
    options: CreditOptions,
    posteriors: Sequence[hindsight.Posteriors] | None = None,
) -> Batch:
    policies: dict[str, list[ModelBatch]] = defaultdict(list)
    critics: dict[str, list[ModelBatch]] = defaultdict(list)
    steps = 0
    reusing = any(rollout.log_ratio is not None for rollout in rollouts)
    for rollout, known in zip(rollouts, posteriors or [{}] * len(rollouts), strict=True):
        importance = Importance(rollout, options.cuts) if reusing else None
        _credit_rollout(rollout, wiring, critic, options, known, importance, steps, policies, critics)
        steps += int(rollout.valid.sum())
    batch = Batch(
        steps=steps,
        env_steps=sum(rollout.env_steps() for rollout in rollouts),
        episodes=sum(int((rollout.valid & (rollout.step == 0)).sum()) for rollout in rollouts),
        policies={name: _join(parts) for name, parts in policies.items()},
        critics={name: _join(parts) for name, parts in critics.items()},
    )
    everyone = list(batch.policies.values())
    if options.prices or options.measure_spread:
        credits = np.concatenate([rows.target.ravel() for rows in everyone])
        batch.spread = float(credits.std()) if len(credits) else 0.0
    # Those that share the team's reward share one scale, so that their blocks remain one gradient.
    apart = {node.policy for node in wiring.nodes.values() if node.channel}
    groups = [[rows for name, rows in batch.policies.items() if name not in apart]]
    if options.standardise:
        for group in groups + [[batch.policies[name]] for name in apart]:
            executed = [rows.executed for rows in group]
            _rescale(group, credit.standardiser([rows.target for rows in group], executed))
            if options.optimism and group:
                _rescale(group, credit.tilt([rows.target for rows in group], executed, options.optimism))
    if options.discount_weighting:
        step = np.concatenate([rollout.step[rollout.valid] for rollout in rollouts])
        times = [rollout.time[rollout.valid] for rollout in rollouts if rollout.time is not None]
        weights = credit.discount_weights(
            step, wiring.network.substeps, options.gamma, np.concatenate(times) if times else None
        )
        for rows in everyone:
            _rescale([rows], partial(np.einsum, "b,b...->b...", weights[rows.atomic_step]))
    for rows in everyone:
        if rows.importance is not None:
            rows.target = rows.target * rows.importance
            if rows.target_by_value is not None:
                rows.target_by_value = rows.target_by_value * rows.importance[:, None, :, None].astype(np.float32)
    return batch


def _rescale(everyone: list[ModelBatch], change: credit.Rescale) -> None:
    for rows in everyone:
        rows.target = change(rows.target)
        if rows.target_by_value is not None:
            rows.target_by_value = change(rows.target_by_value)


class CriticInputs(NamedTuple):
    """A critic, and where it reads the board."""

    head: ValueModel
    positions: np.ndarray
    columns: np.ndarray
    inputs: Any
    trace: np.ndarray  # [T, N, units]


def _credit_rollout(
    rollout: Rollout,
    wiring: Wiring,
    critic: Critic | None,
    options: CreditOptions,
    posteriors: hindsight.Posteriors,
    importance: Importance | None,
    first_step: int,
    policies: dict[str, list[ModelBatch]],
    critics: dict[str, list[ModelBatch]],
) -> None:
    shape = rollout.valid.shape
    number = first_step + rollout.valid.cumsum() - 1
    reward = rollout.reward[..., None]  # [T, N, channels], with the team's first
    reward = reward if rollout.own_rewards is None else np.concatenate([reward, rollout.own_rewards], axis=-1)
    reward = clipped(reward, options.clip_rewards) - execution_cost(wiring, rollout.executed, shape)[..., None]
    reward -= np.expand_dims(charges(rollout, options.prices), -1)
    if options.novelty_bonus:
        reward += options.novelty_bonus * novelty_bonus(rollout, wiring, reward[..., 0])[..., None]
    discount = credit.discounts(rollout.moved, options.gamma ** (1 if rollout.duration is None else rollout.duration))
    decay = credit.decays(rollout.step, rollout.ends, rollout.substeps, options.lambda_, rollout.duration)
    ends = (rollout.ends | ~rollout.valid)[..., None]
    bootstrap = np.zeros(reward.shape)
    if critic is not None:
        final = rollout.final[:, wiring.critic_columns]
        bootstrap[rollout.ends & ~rollout.terminated] = _predict(critic.by_policy[GLOBAL], final)

    def credit_by(reader: CriticInputs | None, channels: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Returns λ-returns and advantages [T, N, channels or units]."""
        trace = np.ones((*shape, 1)) if reader is None else reader.trace
        values: np.ndarray = np.zeros(np.broadcast_shapes(trace.shape, reward[..., channels].shape))
        if reader is not None:
            values.reshape(-1, values.shape[2])[reader.positions] = _predict(reader.head, reader.inputs)
        returns = credit.lambda_returns(
            reward[..., channels], discount[..., None], ends, values, trace, bootstrap[..., channels]
        )
        return returns, returns - values

    if critic is None:
        returns, advantages = credit_by(None)
    else:
        positions = np.flatnonzero(rollout.valid)
        states = select(rollout.board, wiring.critic_columns, positions)
        trace = np.where(rollout.step % rollout.substeps == 0, decay, 1.0)[..., None]
        if importance is not None:
            trace = trace * importance.trace
        reader = CriticInputs(critic.by_policy[GLOBAL], positions, wiring.critic_columns, states, trace)
        returns, advantages = credit_by(reader)
        state_rows = partial(_state_rows, number, returns, importance)
        critics[GLOBAL].append(state_rows(positions, states, returns - advantages))

    late = {name: Deliveries(rollout, node) for name, node in wiring.learners.items() if name in wiring.delayed}
    baselines = np.zeros(reward.shape)  # on the steps with a delivery
    if critic is not None and any(len(own.positions) for own in late.values()):
        positions = np.unique(np.concatenate([own.positions for own in late.values()]))
        hidden = hidden_inputs(rollout, wiring, [wiring.nodes[name] for name in late], positions)
        baselines.reshape(-1, baselines.shape[2])[positions] = _predict(critic.by_policy[GLOBAL], hidden)
        critics[GLOBAL].append(state_rows(positions, hidden, baselines))

    for name, node in wiring.learners.items():
        positions = rollout.executions(name)
        channel = slice(node.channel, node.channel + 1)
        rows = executions_of(rollout, wiring, node, positions, options.max_seq_len)
        rows.atomic_step = number[positions]
        if critic is not None and not critic.shared:
            columns = node.columns[: wiring.blueprints[node.policy].width]  # without the action mask
            columns = np.concatenate([columns, wiring.shown_columns(node)])
            # Like the state's value, it reads the board, and never what connectors made of that.
            own = select(rollout.board, columns, positions, lazily=node.sparse)
            trace = np.where(rollout.executed[name], np.expand_dims(decay, -1), 1.0)
            reader = CriticInputs(critic.by_policy[node.policy], positions, columns, own, trace)
            (returns, advantages), channel = credit_by(reader, channel), slice(None)
            critics[node.policy].append(
                ModelBatch(number[positions], own, rows.executed, rows_of(returns, positions), rows.outputs)
            )
        target = advantages[..., channel]
        deliveries = late.get(name)
        if deliveries is not None:
            own_channel = slice(node.channel, node.channel + 1)
            own_returns = returns[..., channel]
            uncut = credit_by(None, own_channel)[0] - (own_returns - target)
            target = deliveries.advantages(discount, own_returns, baselines[..., own_channel], target, uncut)
        rows.target = rows_of(target, positions)
        if importance is not None:
            rows.importance = rows_of(importance.weights(None if deliveries is None else deliveries.row), positions)
        if name in posteriors:
            rows.posterior, rows.target_by_value = posteriors[name], rows.target[:, None, :, None].astype(np.float32)
            if critic is not None and name + PREV in wiring.places:
                changes = rows_of(
                    _return_changes(rollout, wiring, node, critic, reader, discount, deliveries), positions
                )
                rows.target_by_value = rows.target_by_value + hindsight.by_value(changes, rows.outputs, node)
        policies[node.policy].append(rows)


def executions_of(rollout: Rollout, wiring: Wiring, node: Node, positions: np.ndarray, max_seq_len: int) -> ModelBatch:
    """Returns a coagent's rows at those positions, still without credit."""
    executed = rows_of(rollout.executed[node.name], positions)
    outputs = rows_of(rollout.outputs[node.name], positions)
    rows = ModelBatch(positions, rollout.select_inputs(node, positions), executed, np.zeros((0, 1)), outputs)
    if rollout.logits and node.name in rollout.logits:
        rows.logits = rows_of(rollout.logits[node.name], positions)
    if wiring.blueprints[node.policy].state_size:
        rows.since_first = np.arange(len(positions)) - first_rows(rollout, positions, max_seq_len)
    return rows


def _return_changes(
    rollout: Rollout,
    wiring: Wiring,
    node: Node,
    critic: Critic,
    reader: CriticInputs,
    discount: np.ndarray,
    deliveries: Deliveries | None,
) -> np.ndarray:
    """Computes how a critic would have bootstrapped from other held outputs: [T, N, shifts, variables]."""
    final = rollout.final[:, wiring.critic_columns]
    last = hindsight.value_changes(critic.by_policy[GLOBAL], final, wiring.critic_columns, wiring, node)
    values, bootstrap = np.zeros((2, *rollout.valid.shape, *last.shape[1:]), np.float32)
    bootstrap[rollout.ends & ~rollout.terminated] = last
    if (reader.trace < 1).any():
        where = np.unravel_index(reader.positions, rollout.valid.shape)
        values[where] = hindsight.value_changes(reader.head, np.asarray(reader.inputs), reader.columns, wiring, node)
    replaced = rollout.executed[node.name]
    if deliveries is not None:  # a delivery replaces an output before the critic reads it
        arrived = deliveries.before != np.roll(deliveries.now, 1, axis=0)
        values *= ~hindsight.by_variable(arrived, node)
        bootstrap *= ~hindsight.by_variable(deliveries.replaced_at_cut, node)
        replaced = arrived | deliveries.at_once
    changes = credit.return_changes(
        discount[..., None, None].astype(np.float32),
        (rollout.ends | ~rollout.valid)[..., None, None],
        values,
        hindsight.by_variable(reader.trace.astype(np.float32), node),
        bootstrap,
        hindsight.by_variable(replaced, node),
    )
    if deliveries is None:
        return changes
    weights = hindsight.by_variable(deliveries.stands * deliveries.discounts(discount), node).astype(np.float32)
    return weights * np.take_along_axis(changes, hindsight.by_variable(deliveries.row, node), axis=0)


def _state_rows(
    number: np.ndarray,
    returns: np.ndarray,
    importance: Importance | None,
    positions: np.ndarray,
    states: Any,
    values: np.ndarray,
) -> ModelBatch:
    """Returns the critic's rows. A return is of the outputs that were drawn, so an old one moves `values` less."""
    if importance is not None:
        returns = values + importance.trace * (returns - values)
    everywhere = np.ones((len(positions), returns.shape[2]), bool)
    return ModelBatch(number[positions], states, everywhere, rows_of(returns, positions), everywhere[:, :0])


def _predict(head: ValueModel, inputs: Any) -> np.ndarray:
    return np.concatenate([head.predict(part) for part in chunks(inputs)])


def clipped(reward: np.ndarray, limit: bool | float | Sequence[float] | None) -> np.ndarray:
    if isinstance(limit, Sequence):
        return np.clip(reward, limit[0], limit[1])
    if limit is True:
        return np.sign(reward)
    return np.clip(reward, -limit, limit) if limit else reward


def _join(parts: list[ModelBatch]) -> ModelBatch:
    if len(parts) == 1:
        return parts[0]

    def join(arrays: list[Any]) -> Any:
        if any(array is None for array in arrays):
            return None
        if any(isinstance(array, Selection) for array in arrays):
            return Selection.join(arrays)
        shape = np.broadcast_shapes(*{array.shape[1:] for array in arrays})
        return np.concatenate([a if a.shape[1:] == shape else np.broadcast_to(a, (len(a), *shape)) for a in arrays])

    return ModelBatch(*(join([getattr(part, each.name) for part in parts]) for each in fields(ModelBatch)))
