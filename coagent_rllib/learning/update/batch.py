"""From rollouts to a batch: each policy's executions with their credit, and the critic's targets."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from coagent_rllib.learning.models.critics import STATE, Critic, ValueModel
from coagent_rllib.learning.sampling.rollout import Rollout, columns_of, rows_of
from coagent_rllib.learning.update import credit
from coagent_rllib.learning.update.prices import charges
from coagent_rllib.network.stepper import execution_cost
from coagent_rllib.network.wiring import Wiring


@dataclass(frozen=True)
class CreditOptions:
    gamma: float
    lambda_: float = 1.0
    discount_weighting: bool = True
    standardise: bool = False
    clip_rewards: bool | float | None = None  # as in RLlib: True keeps the sign alone
    prices: Mapping[str, float] = field(default_factory=dict)  # of the coagents that have a budget
    optimism: float = 0.0  # on standardised credit


@dataclass
class Rows:
    """What one model learns from."""

    time: np.ndarray  # [B] which of the batch's atomic steps each row comes from
    inputs: np.ndarray  # [B, features]
    executed: np.ndarray  # [B, units]
    signal: np.ndarray  # [B, 1 or units]: a policy's credit, or a critic's target
    outputs: np.ndarray  # [B, units, components]; empty for the state's value


@dataclass
class Batch:
    steps: int  # atomic steps
    env_steps: int
    episodes: int  # that begin in it
    policies: dict[str, Rows]
    critics: dict[str, Rows]  # keyed like `Critic.by_policy`
    spread: float = 0.0  # of the credit in the reward's units, if there are prices


def build_batch(rollouts: Sequence[Rollout], wiring: Wiring, critic: Critic | None, options: CreditOptions) -> Batch:
    policies: dict[str, list[Rows]] = defaultdict(list)
    critics: dict[str, list[Rows]] = defaultdict(list)
    steps = 0
    for rollout in rollouts:
        _credit_rollout(rollout, wiring, critic, options, steps, policies, critics)
        steps += int(rollout.valid.sum())
    batch = Batch(
        steps=steps,
        env_steps=sum(rollout.env_steps() for rollout in rollouts),
        episodes=sum(int((rollout.valid & (rollout.step == 0)).sum()) for rollout in rollouts),
        policies={name: _join(parts) for name, parts in policies.items()},
        critics={name: _join(parts) for name, parts in critics.items()},
    )
    everyone = list(batch.policies.values())
    if options.prices:
        batch.spread = float(np.concatenate([rows.signal.ravel() for rows in everyone]).std())
    if options.standardise:
        scaled = credit.standardise([rows.signal for rows in everyone], [rows.executed for rows in everyone])
        if options.optimism:
            scaled = credit.tilt(scaled, [rows.executed for rows in everyone], options.optimism)
        for rows, signal in zip(everyone, scaled, strict=True):
            rows.signal = signal
    if options.discount_weighting:
        step = np.concatenate([rollout.step[rollout.valid] for rollout in rollouts])
        times = [rollout.time[rollout.valid] for rollout in rollouts if rollout.time is not None]
        weights = credit.discount_weights(
            step, wiring.network.substeps, options.gamma, np.concatenate(times) if times else None
        )
        for rows in everyone:
            rows.signal = rows.signal * weights[rows.time, None]
    return batch


def _credit_rollout(
    rollout: Rollout,
    wiring: Wiring,
    critic: Critic | None,
    options: CreditOptions,
    first_step: int,
    policies: dict[str, list[Rows]],
    critics: dict[str, list[Rows]],
) -> None:
    shape = rollout.valid.shape
    time = first_step + rollout.valid.cumsum() - 1
    reward = clipped(rollout.reward, options.clip_rewards) - execution_cost(wiring, rollout.executed, shape)
    reward -= charges(rollout, options.prices)
    discount = credit.discounts(rollout.moved, options.gamma ** (1 if rollout.duration is None else rollout.duration))
    decay = credit.decays(rollout.step, rollout.ends, rollout.substeps, options.lambda_, rollout.duration)
    ends = (rollout.ends | ~rollout.valid)[..., None]
    bootstrap = np.zeros((*shape, 1))
    if critic is not None:
        final = rollout.final[:, wiring.state_columns]
        bootstrap[rollout.ends & ~rollout.terminated] = critic.by_policy[STATE].predict(final)

    def judge(
        head: ValueModel | None, positions: np.ndarray, inputs: np.ndarray, trace: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns and advantages [T, N, units], by a critic that reads `inputs` at `positions`."""
        values = np.zeros(trace.shape)
        if head is not None:
            values.reshape(-1, trace.shape[2])[positions] = head.predict(inputs)
        returns = credit.lambda_returns(reward[..., None], discount[..., None], ends, values, trace, bootstrap)
        return returns, returns - values

    if critic is None:
        nothing = np.zeros(0, np.intp)
        advantages = judge(None, nothing, nothing, np.ones((*shape, 1)))[1]
    else:
        positions = np.flatnonzero(rollout.valid)
        states = columns_of(rollout.board, wiring.state_columns, positions)
        trace = np.where(rollout.step % rollout.substeps == 0, decay, 1.0)[..., None]
        returns, advantages = judge(critic.by_policy[STATE], positions, states, trace)
        everywhere = np.ones((len(positions), 1), bool)
        critics[STATE].append(Rows(time[positions], states, everywhere, rows_of(returns, positions), states[:, :0]))

    for name, node in wiring.nodes.items():
        positions = rollout.executions(name)
        inputs, executed = rollout.inputs(node, positions), rows_of(rollout.executed[name], positions)
        outputs = rows_of(rollout.outputs[name], positions)
        if critic is not None and not critic.shared:
            columns = node.columns[: wiring.blueprints[node.policy].width]  # without the action mask
            # Like the state's value, it reads the board, and never what connectors made of that.
            own = inputs[:, : len(columns)] if rollout.seen is None else columns_of(rollout.board, columns, positions)
            trace = np.where(rollout.executed[name], np.expand_dims(decay, -1), 1.0)
            returns, advantages = judge(critic.by_policy[node.policy], positions, own, trace)
            critics[node.policy].append(Rows(time[positions], own, executed, rows_of(returns, positions), outputs))
        policies[node.policy].append(Rows(time[positions], inputs, executed, rows_of(advantages, positions), outputs))


def clipped(reward: np.ndarray, limit: bool | float | None) -> np.ndarray:
    if limit is True:
        return np.sign(reward)
    return np.clip(reward, -limit, limit) if limit else reward


def _join(parts: list[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    return Rows(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(Rows)))
