"""The price of an execution that keeps a coagent within its budget.

The reward of each atomic step gains price · (budget − executed) for each unit: the Lagrangian of "execute on at most
that share of the steps". Unlike a plain cost, it does not pay a coagent that is on budget to end its episodes early.

The policy already adds up the price's effect, so a price that only added up the error would swing. With e the
logarithm of rate / aim, and σ the spread of the batch's credit, which makes it indifferent to the reward's scale:

    level ← max(0, level + INTEGRAL · σ · e)         price = max(0, level + PROPORTIONAL · σ · e)
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from coagent_rllib.errors import warn
from coagent_rllib.learning.sampling.rollout import Rollout
from coagent_rllib.network.wiring import Wiring

PROPORTIONAL, INTEGRAL = 1.0, 0.2
_AIM = 0.95  # of the budget, which is a limit: the rate wanders around its aim
_PATIENCE = 50  # updates for which first steps alone may use up a budget before the user is told


@dataclass
class Price:
    price: float = 0.0
    level: float = 0.0
    out_of_reach: int = 0  # updates in a row


def budgets_of(wiring: Wiring) -> dict[str, float]:
    return {name: n.coagent.execution_budget for name, n in wiring.nodes.items() if n.coagent.execution_budget}


def charges(rollout: Rollout, wiring: Wiring, prices: Mapping[str, float]) -> np.ndarray | float:
    """[T, N]: what the prices take from the reward."""
    total: np.ndarray | float = 0.0
    budgets = budgets_of(wiring) if prices else {}
    for name, price in prices.items():
        node = wiring.nodes[name]
        total = total + price * (rollout.executed[name].sum(axis=-1) - node.units * budgets[name])
    return total


def adjust(prices: Mapping[str, Price], rollouts: Sequence[Rollout], wiring: Wiring, spread: float) -> None:
    """After an update on `rollouts`, whose credit had that spread."""
    for name, budget in budgets_of(wiring).items():
        own, executed = prices[name], np.concatenate([r.executed[name][r.valid] for r in rollouts])
        first = np.concatenate([r.step[r.valid] == 0 for r in rollouts]) & bool(
            wiring.nodes[name].coagent.execute_first
        )
        # Without any reward there is no spread, and the smallest price is then all the credit there is.
        push = max(spread, 1e-12) * math.log(np.clip(executed.mean() / (_AIM * budget), 1 / math.e, math.e))
        own.out_of_reach = (own.out_of_reach + 1) * bool(first.mean() >= budget)
        if own.out_of_reach == _PATIENCE:
            warn(
                f"coagent {name!r} cannot meet its execution_budget of {budget:g}: it must execute on each episode's "
                f"first step, and those are {first.mean():.3g} of all steps. Raise the budget."
            )
        if not own.out_of_reach:  # else the price would rise without end, and drown the reward
            own.level = max(0.0, own.level + INTEGRAL * push)
        own.price = max(0.0, own.level + PROPORTIONAL * push * (not own.out_of_reach))
