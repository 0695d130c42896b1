"""A bound on the whole network's step. PPO clips each unit alone, so many units together may go any distance.

The KL divergence between the old and the new network's outputs is the sum of the units', and that of the action is no
larger. Where the sum exceeds the bound, the policies that moved furthest are pulled back towards their old weights.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.update.losses import PolicyLoss

_TRIES, _SLACK = 8, 0.97  # KL is only nearly quadratic in the step, so aim a little short and look again


def cap(divergences: np.ndarray, total: float) -> float:
    """The largest c for which Σ min(divergence, c) ≤ total. So a large population does not starve the others."""
    ordered = np.sort(divergences)
    shares = (total - (ordered.cumsum() - ordered)) / np.arange(len(ordered), 0, -1)
    return float(shares[ordered > shares][0]) if ordered.sum() > total and (ordered > shares).any() else math.inf


@contextmanager
def bounded(losses: Mapping[str, PolicyLoss], models: Mapping[str, PolicyModel], total: float) -> Iterator[None]:
    """Whatever moves the weights inside it, the losses' divergences add up to at most `total` afterwards."""
    old = {name: [parameter.detach().clone() for parameter in models[name].parameters()] for name in losses}
    yield
    divergences = {name: loss.divergence() for name, loss in losses.items()}
    most = cap(np.array(list(divergences.values())), total)
    for name, divergence in divergences.items():
        for _ in range(_TRIES):
            if not most < divergence < math.inf:  # a loss that is not finite gets its own error
                break
            for parameter, before in zip(models[name].parameters(), old[name], strict=True):
                parameter.detach().lerp_(before, 1 - math.sqrt(_SLACK * most / divergence))
            divergence = losses[name].divergence()
