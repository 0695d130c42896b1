"""The mathematics of credit, as pure functions of time-major arrays."""

from collections.abc import Callable

import numpy as np

Rescale = Callable[[np.ndarray], np.ndarray]


def lambda_returns(
    reward: np.ndarray,
    discount: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    trace: np.ndarray,
    bootstrap: np.ndarray,
) -> np.ndarray:
    """Computes the λ-return of each atomic step (Sutton and Barto 2018, section 12.8, with variable γ and λ).

        G[t] = reward[t] + discount[t] · bootstrap[t]                                        where ends[t]
        G[t] = reward[t] + discount[t] · ((1 − trace[t+1]) · values[t+1] + trace[t+1] · G[t+1])   elsewhere

    All arrays broadcast to [T, N, units]. A trace of 1 passes over a step without reading its
    value, which is how a coagent's own critic skips the steps on which it holds.
    """
    shape = np.broadcast_shapes(reward.shape, values.shape, trace.shape)
    onward, carry = np.zeros(shape), np.zeros(shape)
    onward[:-1] = (1 - trace[1:]) * values[1:]
    carry[:-1] = trace[1:]
    returns = reward + discount * np.where(ends, bootstrap, onward)
    return _backwards(returns, carry * discount * ~ends)


def turn_returns(
    reward: np.ndarray,
    discount: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    trace: np.ndarray,
    bootstrap: np.ndarray,
    latency: np.ndarray,
) -> np.ndarray:
    """Computes `lambda_returns` over one agent's turns [T], but reads no value until a turn's output has shown.

    Such a value cannot tell what the output will do. With M the return for a trace of 1, m = t + latency[t], and D the
    product of the discounts from t to m,

        G'[t] = M[t] + D · (G[m] − M[m]), and M[t] where the episode or its fragment ends before m
    """
    returns = lambda_returns(reward, discount, ends, values, trace, bootstrap)
    if not latency.any():
        return returns
    whole = lambda_returns(reward, discount, ends, values, np.ones_like(trace), bootstrap)
    turn = np.arange(len(reward))
    last_turns = np.flatnonzero(ends)
    delivery = np.minimum(turn + latency, last_turns[np.searchsorted(last_turns, turn)])  # G = M on a last turn
    logs = np.log(np.maximum(discount, 1e-300))
    before = logs.cumsum() - logs
    return whole + np.exp(before[delivery] - before) * (returns - whole)[delivery]


def posterior(prior: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Computes the probability of each value u (on axis 1) of a hidden output, given all else that happened.

        q(u) ∝ π(u | x) · exp(evidence(u))        gradient = Σ_u q(u) · A(u) · ∇ ln π(u | x)

    The evidence is Σ ln π_reader(its output | its inputs with u), over the executions that read this draw. The sum
    is the mean of A · ∇ ln π given the rest of the rollout, so it has the same expectation and no more variance.
    For one step it is Young's Hindsight Network Credit Assignment (2021).
    """
    with np.errstate(divide="ignore"):
        logs = np.log(prior) + evidence
    logs -= logs.max(axis=1, keepdims=True)
    np.exp(logs, out=logs)
    return np.divide(logs, logs.sum(axis=1, keepdims=True), out=logs)


def while_standing(standing: np.ndarray, replaced: np.ndarray, executed: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Adds up the evidence on each output from step t to its last reader. All arrays broadcast to [T, N, ...].

        E[t] = standing[t] + (replaced[t+1] if executed[t+1] else E[t+1]), and standing[t] alone where ends[t]

    `standing` is about the output that stands after a step's turn, and `replaced` about the one before an execution.
    """
    total = standing.copy()
    carry = np.zeros(np.broadcast_shapes(executed.shape, ends.shape), bool)
    total[:-1] += replaced[1:] * (executed[1:] & ~ends[:-1])
    carry[:-1] = ~executed[1:] & ~ends[:-1]
    return _backwards(total, carry) if carry.any() else total


def return_changes(
    discount: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    trace: np.ndarray,
    bootstrap: np.ndarray,
    executed: np.ndarray,
) -> np.ndarray:
    """Computes A(u) − A: how `lambda_returns` changes if the critic reads another output, until the next draw.

    `values` and `bootstrap` are the changes in the critic's, at each step, with another output from the step before.

        D[t] = discount[t] · ((1 − trace[t+1]) · values[t+1] + trace[t+1] · (0 if executed[t+1] else D[t+1]))
    """
    onward = np.zeros_like(values)
    carry = np.zeros(np.broadcast_shapes(trace.shape, executed.shape), values.dtype)
    onward[:-1] = (1 - trace[1:]) * values[1:]
    carry[:-1] = trace[1:] * ~executed[1:]
    return _backwards(discount * np.where(ends, bootstrap, onward), carry * discount * ~ends)


def _backwards(terms: np.ndarray, carry: np.ndarray) -> np.ndarray:
    """Solves x[t] = terms[t] + carry[t] · x[t+1], in place."""
    for t in range(len(terms) - 2, -1, -1):
        terms[t] += carry[t] * terms[t + 1]
    return terms


def discounts(moved: np.ndarray, gamma: float | np.ndarray) -> np.ndarray:
    """Returns γ where the env moves, and 1 on the atomic steps between."""
    return np.where(moved, gamma, 1.0)


def discount_weights(step: np.ndarray, substeps: int, gamma: float, time: np.ndarray | None = None) -> np.ndarray:
    """Returns the theorem's γ^t, where t is the `time` since the episode began, or else counts env steps."""
    return gamma ** (step // substeps if time is None else time)


def decays(
    step: np.ndarray, ends: np.ndarray, substeps: int, lambda_: float, duration: np.ndarray | None
) -> float | np.ndarray:
    """Raises λ to the duration of the env step before each atomic step [T, N], or of its own if it has none."""
    if duration is None:
        return lambda_
    before = np.arange(len(step))[:, None] - step % substeps - 1
    row = np.maximum(before, 0)
    known = (before >= 0) & (step >= substeps) & ~np.take_along_axis(ends, row, axis=0)
    return lambda_ ** np.take_along_axis(duration, np.where(known, row, before + substeps).clip(max=len(step) - 1), 0)


def standardiser(advantages: list[np.ndarray], executed: list[np.ndarray]) -> Rescale:
    """Finds one shift and one scale for all coagents, so that their blocks remain one gradient."""
    counts = [
        mask.sum(axis=1, keepdims=True) if a.shape[1] == 1 else mask
        for a, mask in zip(advantages, executed, strict=True)
    ]
    total = max(1, sum(int(count.sum()) for count in counts))
    mean = sum(float((a * count).sum()) for a, count in zip(advantages, counts, strict=True)) / total
    variance = sum(float(((a - mean) ** 2 * count).sum()) for a, count in zip(advantages, counts, strict=True)) / total
    # With no spread at all, what is left is rounding error, which must not be blown up.
    return lambda a: (a - mean) / max(variance**0.5, 1e-6 * abs(mean), 1e-30)


def tilt(advantages: list[np.ndarray], executed: list[np.ndarray], optimism: float) -> Rescale:
    """Maps A to (exp(βA) / mean(exp(βA)) − 1) / β, over all executions. As β → 0 it tends to A − mean(A)."""
    taken = np.concatenate([np.broadcast_to(a, mask.shape)[mask] for a, mask in zip(advantages, executed, strict=True)])
    if not len(taken):
        return lambda a: a
    top = taken.max()  # nothing is raised above it, so nothing overflows
    mean = np.exp(optimism * (taken - top)).mean()
    return lambda a: (np.exp(optimism * np.minimum(a - top, 0)) / mean - 1) / optimism
