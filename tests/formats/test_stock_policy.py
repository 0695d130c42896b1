"""A stock baseline's policy, as format version 4 wrote it. Its models read their action masks as inputs."""

from pathlib import Path

import pytest

STORED = Path(__file__).parent / "stock"


def test_it_earns_what_it_did(coagent):
    found = coagent("evaluate", STORED, "--greedy", "--episodes", 4, "--json").json
    assert found["returns"] == pytest.approx([19.444, 20.5, 20.944, 19.5], abs=1e-3)
