"""Runs over a batch in minibatches of time steps."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from coagent_rllib.learning.update.losses import Loss


def rows_by_group(group_of_step: np.ndarray, groups: int, atomic_step: np.ndarray) -> list[np.ndarray]:
    """Returns the rows in each group, given the atomic step that each row comes from."""
    group = group_of_step.astype(np.min_scalar_type(groups))[atomic_step]  # small integers sort in linear time
    order = group.argsort(kind="stable")
    edges = group.searchsorted(np.arange(groups + 1, dtype=group.dtype), sorter=order)
    return [order[start:end] for start, end in pairwise(edges.tolist())]


def run_epochs(
    losses: Sequence[tuple[str, Loss]],
    step: Callable[[list[str]], None],
    *,
    steps: int,
    epochs: int,
    minibatches: int,
    rng: np.random.Generator | None,
    rank: int = 0,
    learners: int = 1,
) -> None:
    """Uses each execution once in each epoch, however rare its coagent.

    After each minibatch's backward pass, `step` gets the modules that have rows in it. Several
    learners, given the same batch and `rng`, each take their share of the same minibatches.
    """
    groups = minibatches * learners
    # Coagents that execute on the same steps, as the critic and most policies do, share their minibatches.
    places: dict[bytes, int] = {}
    twins = [places.setdefault(loss.rows.atomic_step.tobytes(), place) for place, (_, loss) in enumerate(losses)]
    for _ in range(epochs):
        order = np.arange(steps) if rng is None else rng.permutation(steps)
        group_of_step = order * groups // steps
        by_group = {
            place: rows_by_group(group_of_step, groups, losses[place][1].rows.atomic_step) for place in places.values()
        }
        for first in range(0, groups, learners):
            present: dict[str, None] = {}
            for (module, loss), twin in zip(losses, twins, strict=True):
                rows = by_group[twin]
                if any(map(len, rows[first : first + learners])):
                    present[module] = None
                if len(rows[first + rank]):
                    loss.backward(rows[first + rank])
            step(list(present))
