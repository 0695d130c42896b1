"""The mathematics of credit, as pure functions of time-major arrays."""

import numpy as np


def lambda_returns(
    reward: np.ndarray,
    discount: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    trace: np.ndarray,
    bootstrap: np.ndarray,
) -> np.ndarray:
    """The λ-return of each atomic step (Sutton and Barto 2018, section 12.8, with variable γ and λ).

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
    carry *= discount * ~ends
    for t in range(len(returns) - 2, -1, -1):
        returns[t] += carry[t] * returns[t + 1]
    return returns


def discounts(moved: np.ndarray, gamma: float | np.ndarray) -> np.ndarray:
    """γ where the env moves, and 1 on the atomic steps between."""
    return np.where(moved, gamma, 1.0)


def discount_weights(step: np.ndarray, substeps: int, gamma: float, time: np.ndarray | None = None) -> np.ndarray:
    """The theorem's γ^t, where t is the `time` since the episode began, or else counts env steps."""
    return gamma ** (step // substeps if time is None else time)


def decays(
    step: np.ndarray, ends: np.ndarray, substeps: int, lambda_: float, duration: np.ndarray | None
) -> float | np.ndarray:
    """λ to the power of the duration of the env step before each atomic step [T, N], or of its own if it has none."""
    if duration is None:
        return lambda_
    before = np.arange(len(step))[:, None] - step % substeps - 1
    row = np.maximum(before, 0)
    known = (before >= 0) & (step >= substeps) & ~np.take_along_axis(ends, row, axis=0)
    return lambda_ ** np.take_along_axis(duration, np.where(known, row, before + substeps).clip(max=len(step) - 1), 0)


def standardise(advantages: list[np.ndarray], executed: list[np.ndarray]) -> list[np.ndarray]:
    """One shift and one scale for all coagents, so that their blocks remain one gradient."""
    counts = [
        mask.sum(axis=1, keepdims=True) if a.shape[1] == 1 else mask
        for a, mask in zip(advantages, executed, strict=True)
    ]
    total = max(1, sum(int(count.sum()) for count in counts))
    mean = sum(float((a * count).sum()) for a, count in zip(advantages, counts, strict=True)) / total
    variance = sum(float(((a - mean) ** 2 * count).sum()) for a, count in zip(advantages, counts, strict=True)) / total
    # With no spread at all, what is left is rounding error, which must not be blown up.
    return [(a - mean) / max(variance**0.5, 1e-6 * abs(mean), 1e-30) for a in advantages]


def tilt(advantages: list[np.ndarray], executed: list[np.ndarray], optimism: float) -> list[np.ndarray]:
    """(exp(βA) / mean(exp(βA)) − 1) / β, with the mean over all executions. As β → 0 it tends to A − mean(A)."""
    taken = np.concatenate([np.broadcast_to(a, mask.shape)[mask] for a, mask in zip(advantages, executed, strict=True)])
    if not len(taken):
        return advantages
    top = taken.max()  # nothing is raised above it, so nothing overflows
    mean = np.exp(optimism * (taken - top)).mean()
    return [(np.exp(optimism * np.minimum(a - top, 0)) / mean - 1) / optimism for a in advantages]
