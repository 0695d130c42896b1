"""Keeps an update from carrying a gate out of its budget.

A price moves the rate's mean, but each update moves the rate by chance as well, often by a fifth. So once a gate has
settled, its new weights θ are projected back. With r(θ) the rate that they give on the batch's states, and b the
nearest rate that is allowed, Newton's step is

    θ ← θ + ln(b / r) · ∇ ln r / |∇ ln r|²

The price is told what was taken back. Otherwise it would fall and leave all the work to the projection, which knows
nothing of the reward.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from coagent_rllib.engine.recording.boards import portions, rows_of
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.moments import preparation
from coagent_rllib.learning.update.prices import Price
from coagent_rllib.learning.update.sequences import Sequences, first_rows
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.rules import When

SETTLED = 5  # updates within the budget. Before that a gate may overspend: some tasks are learned in no other way
LOWEST = 0.85  # of the budget, while executions have a price
_FURTHEST = 1.5  # a longer way back would wreck the gate, so it is let go, and must settle again
_TRIES, _CLOSE = 4, 0.005
_FLAT = 1e-6  # |∇ ln r|² of a gate that is too sure of itself to be moved

Rate = Callable[[], tuple[float, Callable[[], Any]]]  # gives r, and a function that puts ∇ ln r in `.grad`


def keep_within(
    prices: Mapping[str, Price], rollouts: Sequence[Rollout], wiring: Wiring, models: Mapping[str, PolicyModel]
) -> None:
    """Projects each settled gate back into its budget, after the epochs on `rollouts`."""
    for name, own in prices.items():
        if own.within < SETTLED:
            continue
        node, budget = wiring.nodes[name], wiring.budgets[name]
        rule = node.coagent.execute
        assert isinstance(rule, When)  # or it could have no budget
        model = models[wiring.nodes[rule.trigger].policy]
        rate_of = _rate(node, wiring.nodes[rule.trigger], rule.equals, model, rollouts)
        rate = rate_of()[0]
        allowed = min(max(rate, LOWEST * budget * (own.price > 0)), budget)
        if not allowed / _FURTHEST <= rate <= allowed * _FURTHEST:
            own.within = 0
        elif rate != allowed:
            own.excess = math.log(rate / allowed)
            _project(model, rate_of, allowed)


def _project(model: PolicyModel, rate_of: Rate, target: float) -> None:
    """Keeps only steps that come nearer: where a gate is nearly sure of itself, Newton's may go far astray."""
    rate, differentiate = rate_of()
    for _ in range(_TRIES):
        before = [parameter.detach().clone() for parameter in model.parameters()]
        miss = abs(rate - target)
        differentiate()
        _move(model, math.log(target / rate))
        rate, differentiate = rate_of()
        if not (rate > 0 and abs(rate - target) < miss):
            for parameter, kept in zip(model.parameters(), before, strict=True):
                parameter.detach().copy_(kept)
            return
        if math.isclose(rate, target, rel_tol=_CLOSE):
            return


def _rate(node: Node, gate: Node, equals: int, model: PolicyModel, rollouts: Sequence[Rollout]) -> Rate:
    """Returns the share of these steps on which `node` would execute, at the gate's present weights."""
    steps = sum(int(np.count_nonzero(rollout.valid)) for rollout in rollouts)
    forced = 0.0
    parts = list[tuple[Any, np.ndarray, np.ndarray, list[Any]]]()
    for rollout in rollouts:
        first = rollout.valid & (rollout.step == 0) & node.coagent.execute_first
        forced += np.count_nonzero(first) / steps
        recurrent = bool(model.blueprint.state_size)  # and so needs its first step, on which it decides nothing
        positions = np.flatnonzero(rollout.executed[gate.name].any(axis=-1) & rollout.valid & (recurrent | ~first))
        inputs = rollout.select_inputs(gate, positions)
        executed = rows_of(rollout.executed[gate.name], positions)
        asked = executed & ~rows_of(first, positions)[:, None]
        if recurrent:
            own = Sequences(first_rows(rollout, positions, model.options.max_seq_len), executed, inputs.shape[1])
            parts += [(inputs, rows, asked[rows], [own.layout(rows)]) for rows in own.parts()]
        else:
            every = np.arange(len(positions))
            parts += [(inputs, rows, asked[rows], []) for rows in portions(inputs, every) if len(rows)]
    prepare = preparation(model.standardiser)

    def shares_of(
        inputs: Any, rows: np.ndarray, asked: np.ndarray, layout: list[Any], total: float | None = None
    ) -> float:
        """Adds up the gate's probabilities of opening. Given their `total`, it also adds to the gradient of its log."""
        logits, backward = model.numpy_pass(learning=total is not None)(prepare(inputs.take(rows, axis=0)), *layout)
        opens = model.distribution.standard(np.full((*asked.shape, 1), equals - gate.output.low[0], np.float32))
        log, gradient = model.distribution.log_probability(logits, opens)
        shares = np.exp(log) * asked / np.float32(steps * gate.units)
        if total is not None:
            backward(gradient * (shares / np.float32(total))[..., None])
        return float(shares.sum())

    def rate() -> tuple[float, Callable[[], Any]]:
        total = forced + sum(shares_of(*part) for part in parts)
        return total, lambda: [shares_of(*part, total) for part in parts]

    return rate


def _move(model: PolicyModel, change: float) -> None:
    """Moves along the gradient in `.grad`, and clears it, so far that its function changes by `change`."""
    with torch.no_grad():
        moved = [(parameter, parameter.grad) for parameter in model.parameters() if parameter.grad is not None]
        if (square := sum(float(gradient.square().sum()) for _, gradient in moved)) > _FLAT:
            for parameter, gradient in moved:
                parameter.add_(gradient, alpha=change / square)
    model.zero_grad()
