"""A bound on the whole network's step. PPO clips each unit alone, so many units together may go any distance.

The KL divergence between the old and the new network's outputs is the sum of the units', and that of the action is no
larger. Where the sum exceeds the bound, the policies that moved furthest are pulled back towards their old weights.
New observation moments change a policy too. They are pulled back only where they alone use up half of its share.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from torch import Tensor

from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.update.losses import PolicyLoss

_TRIES, _SLACK = 20, 0.97  # KL is only nearly quadratic in the step, so aim a little short and look again


def cap(divergences: np.ndarray, total: float) -> float:
    """Returns the largest c for which Σ min(divergence, c) ≤ total. So a population does not starve the others."""
    ordered = np.sort(divergences)
    shares = (total - (ordered.cumsum() - ordered)) / np.arange(len(ordered), 0, -1)
    return float(shares[ordered > shares][0]) if ordered.sum() > total and (ordered > shares).any() else math.inf


@contextmanager
def bounded(losses: Mapping[str, PolicyLoss], models: Mapping[str, PolicyModel], total: float) -> Iterator[None]:
    """Keeps the losses' divergences within `total`, whatever moves the weights and the moments inside it."""
    weights = {name: _kept(models[name].parameters()) for name in losses}
    moments = {name: _kept(s.state_dict().values() if (s := models[name].standardiser) else ()) for name in losses}
    yield
    divergences = {name: loss.divergence() for name, loss in losses.items()}
    most = cap(np.array(list(divergences.values())), total)
    for name, divergence in divergences.items():
        if not most < divergence < math.inf:  # a loss that is not finite gets its own error
            continue
        moved, loss = weights[name], losses[name]
        if moments[name]:
            new = _kept(tensor for tensor, _ in moved)
            _move(moved, 1)
            alone = loss.divergence()
            _move(new, 1)
            moved = moved + moments[name] * (alone > most / 2)
        for _ in range(_TRIES):
            _move(moved, 1 - math.sqrt(_SLACK * most / divergence))
            if (divergence := loss.divergence()) <= most:
                break
        else:
            _move(weights[name] + moments[name], 1)


def _kept(tensors: Iterable[Tensor]) -> list[tuple[Tensor, Tensor]]:
    return [(tensor.detach(), tensor.detach().clone()) for tensor in tensors]


def _move(kept: list[tuple[Tensor, Tensor]], share: float) -> None:
    """Moves each tensor that share of the way to its kept value."""
    for tensor, before in kept:
        tensor.lerp_(before, share)
