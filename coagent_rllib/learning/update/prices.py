"""The price of an execution that keeps a coagent within its budget.

Each atomic step's reward loses price · (executed − rate), with the rollout's own rate. That is the gradient of the
share of steps on which it executes. A plain cost, which does not average 0, would pay for ending episodes early.

The gate already adds up the price's effect, so a price that only added up the error would swing. With e the logarithm
of rate / aim, and σ the spread of the batch's credit, which makes it indifferent to the reward's scale:

    level ← level + INTEGRAL · σ · e         price = level + PROPORTIONAL · σ · e

Both stay between 0 and a ceiling. Above that, the price would drown the reward and wreck the rest of the policy.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.errors import warn
from coagent_rllib.network.layout.wiring import Wiring

PROPORTIONAL, INTEGRAL = 1.5, 0.2
OVER = 1.1  # times the budget: a rate that the user is told of
_AIM = 0.95  # of the budget, which is a limit: the rate wanders around its aim
_CEILING = 0.5  # what the whole budget may cost, as a share of the mean size of a reward
_FORGETTING = 0.05
_TINY = 1e-12  # without any reward, the smallest price is all the credit there is
_PATIENCE = 100  # updates over budget, with no price left to add, before the user is told


@dataclass
class Price:
    price: float = 0.0
    level: float = 0.0
    reward_size: float = 0.0  # a running mean: one batch may hold only the quiet part of its episodes
    at_ceiling: int = 0  # updates in a row, over budget with no price left to add
    within: int = 0  # batches within the budget, since the gate last went far astray
    excess: float = 0.0  # ln(rate / allowed rate) that `projection` has just taken back


def charges(rollout: Rollout, prices: Mapping[str, float]) -> np.ndarray | float:
    """Returns what the prices take from each reward [T, N]."""
    total: np.ndarray | float = 0.0
    for name, price in prices.items():
        executions = rollout.executed[name].sum(axis=-1)
        total = total + price * (executions - executions[rollout.valid].mean())
    return total


def adjust(prices: Mapping[str, Price], rollouts: Sequence[Rollout], wiring: Wiring, spread: float) -> None:
    """Moves each price after an update on `rollouts`, whose credit had that spread."""
    for name, own in prices.items():
        node, budget = wiring.nodes[name], wiring.budgets[name]
        rate = np.concatenate([r.executed[name][r.valid] for r in rollouts]).mean()
        forced = node.coagent.execute_first * np.concatenate([r.step[r.valid] == 0 for r in rollouts]).mean()
        size = float(np.abs(np.concatenate([r.reward[r.valid] for r in rollouts])).mean())
        own.reward_size += (size - own.reward_size) * (_FORGETTING if own.reward_size else 1)
        ceiling = _CEILING * max(own.reward_size, _TINY) / (budget * node.units)
        # No price acts on an episode's first step.
        error = 0.0 if forced >= budget else math.log(np.clip(rate / (_AIM * budget), 1 / math.e, math.e))
        push = max(spread, _TINY) * (error + own.excess)
        own.excess = 0.0
        own.level = min(max(0.0, own.level + INTEGRAL * push), ceiling)
        own.price = min(max(0.0, own.level + PROPORTIONAL * push), ceiling)
        own.within += bool(rate <= budget)
        own.at_ceiling = (own.at_ceiling + 1) * bool(
            rate > OVER * budget and (forced >= budget or own.price == ceiling)
        )
        if own.at_ceiling == _PATIENCE:
            why = "its first steps alone use that up" if forced >= budget else "a higher price would drown the reward"
            warn(
                f"coagent {name!r} executes on {rate:.3g} of the steps, over its execution_budget of {budget:g}, and "
                f"{why}. Train for longer, or raise the budget."
            )
