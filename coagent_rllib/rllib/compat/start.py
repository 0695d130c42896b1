"""Builds an Algorithm without what RLlib does on the way that a run has no use for."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import ray
import torch
from ray.rllib.algorithms import algorithm
from ray.rllib.core.learner.torch import torch_learner
from ray.util import log_once

from coagent_rllib.errors import CoagentError
from coagent_rllib.rllib.group import RunnerGroup


@contextmanager
def light_start() -> Iterator[None]:
    """Patches four names while an Algorithm is built. Each is called in the middle of a constructor, with no hook."""
    find_address, find_device = ray.util.get_node_ip_address, torch_learner.get_device
    log_once("RLModule(config=[RLModuleConfig object])")  # spends a warning that RLlib raises against its own code
    with ExitStack() as stack:
        # `Algorithm.setup` names the class of its groups, and uses them before it returns.
        stack.enter_context(mock.patch.object(algorithm, "EnvRunnerGroup", RunnerGroup))
        # With no node, `Trainable.__init__` would find its address by opening a socket towards a public host.
        address = lambda *given: find_address(*given) if ray.is_initialized() else "127.0.0.1"
        stack.enter_context(mock.patch.object(ray.util, "get_node_ip_address", address))
        # A learner would ask Ray for its GPU, which starts one with Ray's own defaults.
        device = lambda *given: find_device(*given) if ray.is_initialized() else _own_device(*given)
        stack.enter_context(mock.patch.object(torch_learner, "get_device", device))
        if "torch._inductor.config" not in sys.modules:  # seeding would import torch's compiler, for over a second
            switch = torch._C._set_deterministic_algorithms
            stack.enter_context(mock.patch.object(torch, "use_deterministic_algorithms", switch))
        yield


def _own_device(config: Any, gpus: float) -> torch.device:
    if not gpus:
        return torch.device("cpu")
    if config.local_gpu_idx >= (found := torch.cuda.device_count()):
        raise CoagentError(
            f"num_gpus_per_learner asks for GPU {config.local_gpu_idx}, but torch finds {found}. Set it to 0, or "
            "change local_gpu_idx.",
            ("num_gpus_per_learner",),
        )
    return torch.device("cuda", config.local_gpu_idx)
