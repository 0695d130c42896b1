"""Keeps numerical libraries to the cores that a worker was given."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def limited_threads(cores: float) -> Iterator[None]:
    """Coagents are small: more threads than reserved cores only make them wait for each other."""
    before, count = torch.get_num_threads(), max(1, int(cores))
    torch.set_num_threads(count)
    try:
        with _blas().limit(limits=count):
            yield
    finally:
        torch.set_num_threads(before)
