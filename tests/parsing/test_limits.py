import tracemalloc
from functools import reduce

import numpy as np
import pytest
from gymnasium.spaces import Discrete

from coagent_rllib import CoagentError, architectures
from tests.engine.driving import start, step, wire


def many(count, coagent):
    return {f"c{index}": coagent for index in range(count)}


def aliased(leaf, depth, wrap=list):
    """10^depth leaves in a few objects, as YAML aliases give them."""
    return reduce(lambda inner, _: wrap([inner] * 10), range(depth), leaf)


def tuple_space(parts):
    return {"kind": "tuple", "spaces": parts}


WIDE = Discrete(1_000_000)
TOO_LARGE = {
    "coagents": lambda: wire(many(10_001, {"output": 2})),
    "views": lambda: wire({}, views=many(10_001, {"indices": 0})),
    "units in all": lambda: wire(many(2, {"output": 2, "units": 600_000})),
    "output features": lambda: wire({"a": {"output": 10**12}}),
    "output features in all": lambda: wire(many(9000, {"output": 1_000_000})),
    "observation features": lambda: wire({"act": {"inputs": ["obs"]}}, Discrete(10**12)),
    "features in all": lambda: wire({"act": {"inputs": list(many(1000, 0))}}, WIDE, views=many(1000, {"indices": 0})),
    "features read in all": lambda: wire(many(1000, {"inputs": ["obs"], "output": 2, "policy": "p"}), WIDE),
    "table entries": lambda: wire({"a": {"output": 2, "units": 50_000}, "act": {"inputs": ["a"], "model": "tabular"}}),
    "table dimensions": lambda: wire(
        {**many(70, {"output": 1}), "act": {"inputs": list(many(70, 0)), "model": "tabular"}}
    ),
    "parameters": lambda: wire({"act": {"model": {"hidden": [100_000, 100_000]}}}),
    "hidden layers": lambda: wire({"act": {"model": {"hidden": [1] * 101}}}),
    "entries in inputs": lambda: wire({"act": {"inputs": range(10**12)}}),
    "numbers in logits": lambda: wire({"act": {"model": {"kind": "tabular", "logits": aliased(0, 12)}}}),
    "dimensions in initial": lambda: wire({"act": {"initial": aliased(0, 1000)}}),
    "values in one space": lambda: wire({"act": {"output": {"kind": "box", "shape": [10**6, 10**6]}}}),
    "levels in one space": lambda: wire({"act": {"output": aliased(2, 1000, tuple_space)}}),
    "levels in action": lambda: wire({"a": {}}, action=aliased("a", 1000)),
}


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("what", TOO_LARGE)
def test_too_large_a_network_is_refused_before_it_is_allocated(what):
    def refuse():
        with pytest.raises(CoagentError, match=f" {what} are more than the limit"):
            TOO_LARGE[what]()

    assert peak_bytes(refuse) < 20e6


def test_aliases_in_an_action_or_a_space_are_not_followed_to_their_end(monkeypatch):
    with pytest.raises(CoagentError, match="lists 'a' twice"):
        wire({"a": {}}, action=aliased("a", 15))
    monkeypatch.setattr("coagent_rllib.parsing.space_data._PARTS", 100)
    with pytest.raises(CoagentError, match="parts of one space"):
        wire({"act": {"output": aliased(2, 15, tuple_space)}})


def chain(length):
    links = {f"c{n}": {"inputs": [f"c{n - 1}" if n else "obs"], "output": 2, "execute": 0.5} for n in range(length)}
    return wire(dict(reversed(links.items())))


def population(units):
    return wire(architectures.stochastic_mlp([units], 0.5).coagents)


@pytest.mark.slow
@pytest.mark.parametrize(("build", "size"), [(chain, 1000), (population, 10_000)])
def test_memory_grows_in_proportion_to_the_network(build, size):
    def run(size):
        stepper = start(build(size), size=4)
        step(stepper)
        assert sum(np.size(held) for held in stepper.held.values()) == 4 * (size + 1)

    run(10)  # whatever is cached on first use
    assert peak_bytes(lambda: run(size)) < 6 * peak_bytes(lambda: run(size // 4))  # a square would give 16


def test_a_long_cycle_is_shown_in_short():
    ring = {f"c{n}": {"inputs": [f"c{(n - 1) % 2000}"], "output": 2} for n in range(2000)}
    with pytest.raises(CoagentError, match=r"c0 -> c1 -> .* \.\.\. .* c1999 -> c0") as caught:
        wire(ring)
    assert len(str(caught.value)) < 300
