"""Keeps numerical libraries to the cores that a worker was given."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def limited_threads(cores: float, bodies: Iterable[Any] | None = None) -> Iterator[None]:
    """Limits the threads to the reserved cores, since more only wait for each other.

    Idle threads spin, so torch and NumPy's BLAS cannot share the cores. BLAS gets them if all `bodies` run in NumPy.
    """
    torch = sys.modules.get("torch")  # a frozen policy acts without
    before = torch.get_num_threads() if torch else 1
    count = max(1, int(cores))
    in_numpy = count > 1 and bodies is not None and all(getattr(body, "runs_in_numpy", False) for body in bodies)
    if torch:
        torch.set_num_threads(1 if in_numpy else count)
    pools = [(pool, pool.num_threads) for pool in _blas().lib_controllers]  # `limit` would describe each anew
    try:
        for pool, _ in pools:
            pool.set_num_threads(count if in_numpy else 1)
        yield
    finally:
        for pool, threads in pools:
            pool.set_num_threads(threads)
        if torch:
            torch.set_num_threads(before)
