"""Keeps numerical libraries to the cores that a worker was given."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController
from torch import nn

from coagent_rllib.learning.models.numpy.passes import runs_in_numpy


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def limited_threads(cores: float, bodies: Iterable[nn.Module] | None = None) -> Iterator[None]:
    """Limits the threads to the reserved cores, since more only wait for each other.

    Idle threads spin, so torch and NumPy's BLAS cannot share the cores. BLAS gets them if all `bodies` run in NumPy.
    """
    before = torch.get_num_threads()
    count = max(1, int(cores))
    in_numpy = count > 1 and bodies is not None and all(map(runs_in_numpy, bodies))
    torch.set_num_threads(1 if in_numpy else count)
    pools = [(pool, pool.num_threads) for pool in _blas().lib_controllers]  # `limit` would describe each anew
    try:
        for pool, _ in pools:
            pool.set_num_threads(count if in_numpy else 1)
        yield
    finally:
        for pool, threads in pools:
            pool.set_num_threads(threads)
        torch.set_num_threads(before)
