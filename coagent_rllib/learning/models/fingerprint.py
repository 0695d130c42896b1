"""Tells one set of weights from any other."""

import hashlib
from collections.abc import Mapping

from torch import nn


def fingerprint(models: Mapping[str, nn.Module]) -> str:
    """Hashes the weights. A counter could go stale after a restart or a restore."""
    digest = hashlib.sha1(usedforsecurity=False)
    for name in sorted(models):
        for tensor in (*models[name].parameters(), *models[name].buffers()):
            digest.update(tensor.detach().cpu().numpy().tobytes())
    return digest.hexdigest()
