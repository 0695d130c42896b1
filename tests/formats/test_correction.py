"""A file and a policy with a chunk and its correction, in format version 4, and a recording in version 1."""

import json
from pathlib import Path

import numpy as np

from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.experiment import Experiment

STORED = Path(__file__).parent / "correction"


def actions(policy):
    policy.reset(0)
    angles = np.linspace(0.1, -0.1, 8)
    seen = np.float32([np.cos(angles), np.sin(angles), -angles]).T
    return [policy.act(observation, greedy=True).item() for observation in seen]


def test_the_policy_acts_as_it_did():
    policy = CoagentPolicy.load(STORED)
    assert policy.network == Experiment.load(str(STORED / "experiment.yaml")).network
    np.testing.assert_allclose(actions(policy), json.loads((STORED / "actions.json").read_text()), atol=1e-5)


def test_the_recording_is_drawn(coagent):
    found = coagent("inspect", STORED / "run.mcap", "--out", "drawn", "--json").json
    assert (found["ticks"], found["hz"], found["coagents"]["act"]["starts"]) == (10, 20, 10)
