"""Sees that what asks for a GPU has one. In a Ray worker that was given none, RLlib takes the CPU without a word."""

from typing import Any

import torch

from coagent_rllib.errors import CoagentError


def require_gpu(device: Any, asked: float, key: str) -> None:
    if asked and torch.device(device).type == "cpu":
        raise CoagentError(
            f"{key} is {asked:g}, but this process has no GPU that torch can use. Check CUDA_VISIBLE_DEVICES, Ray's "
            f"resources and torch's build, or set {key} to 0.",
            (key,),
        )
