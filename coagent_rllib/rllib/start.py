"""Builds an Algorithm without what RLlib does on the way that a run has no use for."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest import mock

import ray
import torch
from ray.rllib.algorithms import algorithm
from ray.util import log_once

from coagent_rllib.rllib.group import RunnerGroup


@contextmanager
def light_start() -> Iterator[None]:
    """Patches three names while an Algorithm is built. Each is called in the middle of a constructor, with no hook."""
    find_address = ray.util.get_node_ip_address
    log_once("RLModule(config=[RLModuleConfig object])")  # spends a warning that RLlib raises against its own code
    with ExitStack() as stack:
        # `Algorithm.setup` names the class of its groups, and uses them before it returns.
        stack.enter_context(mock.patch.object(algorithm, "EnvRunnerGroup", RunnerGroup))
        # With no node, `Trainable.__init__` would find its address by opening a socket towards a public host.
        address = lambda *given: find_address(*given) if ray.is_initialized() else "127.0.0.1"
        stack.enter_context(mock.patch.object(ray.util, "get_node_ip_address", address))
        if "torch._inductor.config" not in sys.modules:  # seeding would import torch's compiler, for over a second
            switch = torch._C._set_deterministic_algorithms
            stack.enter_context(mock.patch.object(torch, "use_deterministic_algorithms", switch))
        yield
