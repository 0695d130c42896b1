"""One update, from rollouts to new weights. Nothing else moves a policy that RLlib's learner trains."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.critics import Critic
from coagent_rllib.learning.update.batch import Batch, CreditOptions, build_batch, clipped
from coagent_rllib.learning.update.bound import bounded
from coagent_rllib.learning.update.epochs import run_epochs
from coagent_rllib.learning.update.hindsight import posteriors
from coagent_rllib.learning.update.history import at_present
from coagent_rllib.learning.update.horizon import Horizon
from coagent_rllib.learning.update.lambda_warning import check_lambda
from coagent_rllib.learning.update.losses import HindsightLoss, Loss, PolicyLoss, ValueLoss
from coagent_rllib.learning.update.objectives import Objective, ValueObjective
from coagent_rllib.learning.update.prices import Price, adjust
from coagent_rllib.learning.update.projection import keep_within
from coagent_rllib.network.layout.wiring import Wiring

CRITIC = "_critic"  # no coagent's name can begin with an underscore


@dataclass(frozen=True)
class UpdateSettings:
    credit: CreditOptions
    policies: Mapping[str, Objective] = field(default_factory=dict)  # those left out are frozen
    critic: ValueObjective | None = None  # None freezes it
    by_episode: bool = False  # a mean over episodes, as in the theorem, and not over env steps
    epochs: int = 1
    minibatch_size: int | None = None  # in env steps
    hindsight: bool = False
    max_kl: float | None = None  # of the whole network, for each env step
    prices: Mapping[str, Price] = field(default_factory=dict)  # of the coagents with a budget; `update` adjusts them
    projected: Collection[str] = ()  # those of them whose gates are projected back into the budget
    horizon: Horizon | None = None  # `update` adjusts it, and the next `credit` is to take its γ
    observation_limit: float | None = None
    moves_moments: bool = True  # those by which observations are normalised


def update(
    rollouts: Sequence[Rollout],
    wiring: Wiring,
    models: Mapping[str, PolicyModel],
    critic: Critic | None,
    settings: UpdateSettings,
    step: Callable[[list[str]], None],
    *,
    older: Sequence[Rollout] = (),
    shuffle: np.random.Generator | None = None,
    rank: int = 0,
    learners: int = 1,
    steps_in_place: bool = False,
) -> tuple[Batch, list[tuple[str, Loss]]]:
    """Updates `models`, and the critic. `rollouts` must be of the present weights, or have their ratios to them.

    It also learns from the `older` rollouts, which have their `log_probability` under the weights that drew them.
    After each minibatch, `step` gets the names of the modules whose `.grad` it must apply and clear.
    """
    check_lambda(rollouts, wiring, settings.credit.lambda_)
    everything = [*rollouts, *(at_present(rollout, wiring, models) for rollout in older)]
    known = [posteriors(rollout, wiring, models) for rollout in everything] if settings.hindsight else None
    prices = {name: own.price for name, own in settings.prices.items()}
    longest = next(iter(models.values())).options.max_seq_len
    credit = replace(settings.credit, prices=prices, max_seq_len=longest, measure_spread=settings.horizon is not None)
    batch = build_batch(everything, wiring, critic, credit, known)
    minibatches = max(1, round(batch.env_steps / settings.minibatch_size)) if settings.minibatch_size else 1

    # One denominator for all policies, so that their blocks remain one gradient.
    denominator = max(1, batch.episodes if settings.by_episode else batch.env_steps) / minibatches
    policies = {
        name: (PolicyLoss if rows.posterior is None else HindsightLoss)(
            models[name], rows, settings.policies[name], denominator
        )
        for name, rows in batch.policies.items()
        if name in settings.policies and len(rows.atomic_step)
    }
    losses: list[tuple[str, Loss]] = list(policies.items())
    if critic is not None and settings.critic is not None:
        losses += [
            (CRITIC, ValueLoss(critic.by_policy[name], rows, settings.critic, minibatches))
            for name, rows in batch.critics.items()
            if len(rows.atomic_step)
        ]
    for _, loss in losses:
        loss.rows.steps_in_place = steps_in_place

    idle = [
        (view, view.clone())
        for name in policies
        for unit in np.flatnonzero(~batch.policies[name].executed.any(axis=0)).tolist()
        for view in models[name].weights_of(unit)
    ]
    with (
        nullcontext()
        if settings.max_kl is None
        else bounded(policies, models, settings.max_kl * max(1, batch.env_steps))
    ):
        sizes = {"steps": batch.steps, "epochs": settings.epochs, "minibatches": minibatches}
        run_epochs(losses, step, **sizes, rng=shuffle, rank=rank, learners=learners)
        for view, before in idle:  # momentum must not move a unit that never executed
            view.copy_(before)
        new_steps = sum(int(rollout.valid.sum()) for rollout in rollouts)
        for _, loss in losses if settings.moves_moments else ():
            loss.rows.update_moments(new_steps, settings.observation_limit)
        keep_within({name: settings.prices[name] for name in settings.projected}, rollouts, wiring, models)
    learned_from = [replace(rollout, reward=clipped(rollout.reward, credit.clip_rewards)) for rollout in rollouts]
    adjust(settings.prices, learned_from, wiring, batch.spread)
    if settings.horizon is not None:
        settings.horizon.adjust(learned_from, batch.spread)
    return batch, losses


def theorem(wiring: Wiring, gamma: float) -> UpdateSettings:
    """Returns the settings of the plain policy gradient over whole episodes."""
    return UpdateSettings(CreditOptions(gamma), dict.fromkeys(wiring.blueprints, Objective()), by_episode=True)


def ascent(
    rollouts: Sequence[Rollout],
    wiring: Wiring,
    models: Mapping[str, PolicyModel],
    critic: Critic | None,
    settings: UpdateSettings,
    older: Sequence[Rollout] = (),
) -> dict[str, np.ndarray]:
    """Returns how far `update` would move each policy's parameters, flat, under SGD at a rate of 1, and moves none."""
    moves = {name: np.zeros(sum(p.numel() for p in model.parameters())) for name, model in models.items()}

    def note(names: list[str]) -> None:
        for name in names:
            moves[name] -= np.concatenate([np.ravel(np.asarray(p.grad)) for p in models[name].parameters()])
            models[name].zero_grad()

    update(rollouts, wiring, models, critic, settings, note, older=older)
    return moves
