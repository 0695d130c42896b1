"""RLlib's mean, with a short way for a single value. Each coagent reports several, and each costs NumPy 30 µs."""

import math
from typing import Any

import numpy as np
from ray.rllib.utils.metrics.stats import MeanStats


class _Mean(MeanStats):
    """Averages a single value quickly. It keeps its parent's identifier, so a checkpoint holds no trace of it."""

    def window_reduce(self, values: Any = None) -> list[Any]:
        found = self.values if values is None else values
        if len(found) == 1 and isinstance(found[0], float) and not math.isnan(found[0]):
            return [np.float64(found[0])]
        return super().window_reduce(values)


def quicken_means(logger: Any) -> None:
    """Makes a logger use `_Mean`, unless the user has set a class. The Algorithm's logger copies it."""
    if logger.stats_cls_lookup.get("mean") is MeanStats:
        logger.stats_cls_lookup = {**logger.stats_cls_lookup, "mean": _Mean}
