"""Algorithms that stay in this process, and so need no Ray."""

import warnings
from contextlib import contextmanager

import numpy as np
from ray.rllib.connectors.connector_v2 import ConnectorV2

from coagent_rllib.errors import CoagentWarning
from tests.configs import weights


@contextmanager
def built(config):
    algorithm = config.build_algo()
    try:
        yield algorithm
    finally:
        algorithm.stop()


def trained(config, iterations=1):
    """All policies' weights after training, as one array."""
    with built(config) as algorithm:
        for _ in range(iterations):
            algorithm.train()
        return np.concatenate(list(weights(algorithm).values()))


@contextmanager
def heard():
    """Yields a list that holds our warnings once the block has ended."""
    said = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield said
    said += [str(warning.message) for warning in caught if warning.category is CoagentWarning]


def connector(edit):
    class Edit(ConnectorV2):
        def __call__(self, *, batch, episodes, **kwargs):
            edit(episodes)
            return batch

    return lambda *_: Edit()
