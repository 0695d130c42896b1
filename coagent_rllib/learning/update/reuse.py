"""Importance weights, with which an update also learns from batches that earlier weights drew.

On each atomic step, r is the probability of all outputs that were drawn there, under the present weights, over their
probability when they were drawn. It is one ratio for the whole network: a coagent's credit depends on what all others
did. Execution rules and latencies do not depend on the weights, and so cancel. Within an episode,

    ln w[t] = ln r[t] + memory · ln w[t−1]

An execution counts min(w, `weight`) times, and each λ of the return is multiplied by min(r, `trace`). With a memory of
1 and no cuts, the gradient from whole episodes is unbiased. Training cuts both, as V-trace does (Espeholt et al. 2018),
and takes the states as they came: a product over a long episode would leave nearly all steps without weight.
"""

import math
from dataclasses import dataclass

import numpy as np

from coagent_rllib.engine.recording.rollout import Rollout


@dataclass(frozen=True)
class Cuts:
    weight: float = 2.0
    trace: float = 1.0
    memory: float = 0.0


UNCUT = Cuts(math.inf, math.inf, 1.0)
_LARGEST_LOG = 50.0


class Importance:
    """The weights of one rollout's steps."""

    def __init__(self, rollout: Rollout, cuts: Cuts) -> None:
        log_ratio = np.zeros(rollout.valid.shape) if rollout.log_ratio is None else rollout.log_ratio
        self._cuts = cuts
        self._log_ratio = log_ratio[..., None]
        self._log_weight = self._log_ratio.copy()
        if cuts.memory:
            carry = cuts.memory * (rollout.valid & ~rollout.ends)[..., None]
            for t in range(1, len(log_ratio)):
                self._log_weight[t] += carry[t - 1] * self._log_weight[t - 1]
        self.trace = _cut(self._log_ratio, cuts.trace)  # [T, N, 1]

    def weights(self, delivery: np.ndarray | None = None) -> np.ndarray:
        """Returns the weight [T, N, 1 or units] of the execution that starts on each step.

        With a latency, its credit is the return from the row `delivery` on. So it takes that step's weight, with its
        own ratio at full strength.
        """
        if delivery is None:
            return _cut(self._log_weight, self._cuts.weight)
        waited = delivery - np.arange(len(delivery))[:, None, None]
        at_delivery = np.take_along_axis(self._log_weight, delivery, axis=0)
        return _cut(at_delivery + (1 - self._cuts.memory**waited) * self._log_ratio, self._cuts.weight)


def _cut(log: np.ndarray, most: float) -> np.ndarray:
    return np.exp(np.minimum(log, min(math.log(most), _LARGEST_LOG)))
