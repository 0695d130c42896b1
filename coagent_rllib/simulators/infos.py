"""The infos of a batch of envs: a list with each env's own, or Gymnasium's one mapping of arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Infos = list[Any] | Mapping[str, Any]


def _by_row(column: Any, size: int) -> Any:
    if isinstance(column, Mapping):
        return by_env(column, size)
    if isinstance(column, tuple) and all(isinstance(part, np.ndarray | Mapping | tuple) for part in column):
        return list(zip(*(_by_row(part, size) for part in column), strict=True))  # a batch of a Tuple space
    by_row = (isinstance(column, list | tuple) or np.ndim(column)) and len(column) == size
    return column if by_row else [column] * size


def by_env(infos: Infos, size: int) -> list[Any]:
    if isinstance(infos, list):
        return infos
    rows: list[dict[str, Any]] = [{} for _ in range(size)]
    for key, column in infos.items():
        if str(key).startswith("_") and str(key)[1:] in infos:
            continue
        column = _by_row(column, size)
        for row in np.flatnonzero(infos[f"_{key}"]) if f"_{key}" in infos else range(size):
            rows[row][key] = column[row]
    return rows
