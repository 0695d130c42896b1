"""The infos of a batch of envs: a list with each env's own, or Gymnasium's one mapping of arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Infos = list[Any] | Mapping[str, Any]


def by_env(infos: Infos, size: int) -> list[Any]:
    if isinstance(infos, list):
        return infos
    rows: list[dict[str, Any]] = [{} for _ in range(size)]
    for key, column in infos.items():
        if str(key).startswith("_") and str(key)[1:] in infos:
            continue
        column = by_env(column, size) if isinstance(column, Mapping) else column
        if not (isinstance(column, list | tuple) or np.ndim(column)):
            column = [column] * size
        for row in np.flatnonzero(infos[f"_{key}"]) if f"_{key}" in infos else range(size):
            rows[row][key] = column[row]
    return rows
