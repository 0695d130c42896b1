"""A file and a policy with every form of latency and a named function, as format version 3 wrote them."""

from pathlib import Path

import numpy as np
import pytest

from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.experiment import Experiment

STORED = Path(__file__).parent / "latency"


@pytest.mark.exact_streams
def test_both_mean_what_they_did():
    policy = CoagentPolicy.load(STORED)
    assert policy.network == Experiment.load(str(STORED / "experiment.yaml")).network
    timing = {
        name: (own.latency.probabilities.tolist(), own.concurrency) for name, own in policy.network.coagents.items()
    }
    assert timing == {"hint": ([0, 0, 1], 2), "plan": ([0, 0.5, 0.5], 1), "act": ([0.5, 0.5], 1)}
    policy.reset(0)
    actions = [policy.act(seen, greedy=True) for seen in np.sin(np.arange(80, dtype=np.float32)).reshape(20, 4)]
    assert "".join(map(str, actions)) == "11001010011000000000"
