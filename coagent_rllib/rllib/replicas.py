"""Keeps the weights of several learners equal."""

from typing import Any

import torch
from torch import distributed, nn


def rank(config: Any) -> int:
    return distributed.get_rank() if config.num_learners > 1 else 0


def copy_first(module: nn.Module) -> None:
    for tensor in module.state_dict().values():
        distributed.broadcast(tensor, src=0)


def add_gradients(parameters: list[nn.Parameter]) -> None:
    """Sums over learners, in one message. A gradient that no learner has stays None."""
    if not parameters:
        return
    present = parameters[0].new_tensor([parameter.grad is not None for parameter in parameters])
    flat = torch.cat([present, *((torch.zeros_like(p) if p.grad is None else p.grad).reshape(-1) for p in parameters)])
    distributed.all_reduce(flat)
    present, *parts = flat.split([len(parameters), *(parameter.numel() for parameter in parameters)])
    for parameter, part, anywhere in zip(parameters, parts, present.tolist(), strict=True):
        parameter.grad = part.view_as(parameter) if anywhere else None
