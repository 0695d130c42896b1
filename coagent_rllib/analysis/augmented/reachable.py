"""Which augmented states can occur. A softmax rules nothing out, so the answer holds for all logits."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from coagent_rllib.analysis.augmented.stages import Stage


def reachable(stages: Sequence[Stage], start: np.ndarray) -> np.ndarray:
    """Marks the states that an episode can get to. It must not be able to reach any stage's gaps."""
    source, target, size = _edges(stages)
    found = _search(source, target, size, np.flatnonzero(start))
    for stage, own in zip(stages, np.split(found, np.cumsum([stage.shape[0] for stage in stages])), strict=False):
        if stage.gaps is not None and (met := own & stage.gaps.where).any():
            stage.gaps.refuse(int(met.argmax()))
    return found[: len(start)]


def can_fade(stages: Sequence[Stage], fades: np.ndarray) -> np.ndarray:
    """Marks the states from which an episode can end, or be discounted."""
    source, target, size = _edges(stages)
    return _search(target, source, size, size - len(fades) + np.flatnonzero(fades))[: stages[0].shape[0]]


def _edges(stages: Sequence[Stage]) -> tuple[np.ndarray, np.ndarray, int]:
    """Joins all stages as one graph, whose first nodes are the states."""
    *firsts, size = np.cumsum([0, *(stage.shape[0] for stage in stages)]).tolist()
    source = np.concatenate([stage.source + first for stage, first in zip(stages, firsts, strict=True)])
    target = np.concatenate([stage.target + first for stage, first in zip(stages, [*firsts[1:], 0], strict=True)])
    return source, target, size


def _search(source: np.ndarray, target: np.ndarray, size: int, roots: np.ndarray) -> np.ndarray:
    # One more node leads to all the roots.
    source = np.append(source, np.full(len(roots), size))
    target = np.append(target, roots)
    graph = sparse.csr_array((np.ones(len(source)), (source, target)), (size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[breadth_first_order(graph, size, return_predecessors=False)] = True
    return found
