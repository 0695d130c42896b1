"""Lets several learners on a loopback Ray find each other without a socket that the network can reach."""

import atexit
import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import ray
from ray.train.torch import config as backend


def _meet_in(folder: str, **arguments: Any) -> None:
    for variable in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
        os.environ.setdefault(variable, socket.if_indextoname(1))  # the loopback device
    backend._setup_torch_process_group(**{**arguments, "init_method": Path(folder, "store").as_uri()})


@contextmanager
def private_rendezvous() -> Iterator[None]:
    """Lets the learners meet in a file, since torch's own meeting point listens on every interface.

    RLlib names Ray Train's backend class, and that names this function, so the function is replaced.
    """
    if not ray.is_initialized() or ray.util.get_node_ip_address() != "127.0.0.1":
        yield
        return
    folder = tempfile.mkdtemp(prefix="coagent-learners-")
    stock = backend._setup_torch_process_group
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    backend._setup_torch_process_group = update_wrapper(partial(_meet_in, folder), _meet_in)  # Ray reads its name
    try:
        yield
    finally:
        backend._setup_torch_process_group = stock
