"""The structure of each ready-made network, and `resolve`."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from coagent_rllib import CoagentError, Every, Network, When, architectures
from coagent_rllib.architectures import resolve
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.rules import Probability
from tests.engine.driving import ACTIONS, OBSERVATIONS, start, step

ALWAYS = Probability(1.0)


def structure(network):
    """Inputs, output and rule of each coagent, in the order of their turns."""
    coagents = network.coagents
    return [
        (name, list(coagents[name].inputs), coagents[name].output, coagents[name].execute) for name in network.order
    ]


def test_option_critic_is_three_coagents():
    coagents = {
        "terminate": {"inputs": ["obs", "option@prev"], "output": 2},
        "option": {"inputs": ["obs"], "output": 4, "execute": {"when": "terminate"}, "execute_first": True},
        "act": {"inputs": ["obs", "option"]},
    }
    assert architectures.option_critic() == Network(coagents, "act")


@pytest.mark.parametrize("sizes", [(3,), (2, 3), (4, 2, 3), (2, 3, 4, 5, 6)])
def test_a_hierarchy_terminates_upwards_and_chooses_downwards(sizes):
    network, depth = architectures.hierarchical_option_critic(sizes), len(sizes)
    options = [f"option{level}" for level in range(1, depth + 1)]
    expected = []
    for level in range(depth, 0, -1):
        rule = ALWAYS if level == depth else When(f"terminate{level + 1}")
        expected.append((f"terminate{level}", ["obs", *(f"{x}@prev" for x in options[:level])], Discrete(2), rule))
    for level, size in enumerate(sizes, 1):
        expected.append((f"option{level}", ["obs", *options[: level - 1]], Discrete(size), When(f"terminate{level}")))
    assert structure(network) == [*expected, ("act", ["obs", *options], None, ALWAYS)]
    assert [name for name, coagent in network.coagents.items() if coagent.execute_first] == options


def test_a_level_is_chosen_again_only_with_all_levels_below_it():
    wiring = Wiring(architectures.hierarchical_option_critic((2, 2, 2)), Discrete(2), Discrete(2))
    rng, size = np.random.default_rng(0), 200
    stepper = Stepper(wiring, size, rng)
    stepper.restart()
    stepper.observe(np.zeros(size, int), {})
    patterns = []
    for _ in range(4):
        stepper.decide(lambda node, inputs, state, rows: (rng.integers(2, size=(len(inputs), 1, 1)), state))
        patterns.append({tuple(row) for row in np.hstack([stepper.executed[f"option{x}"] for x in (1, 2, 3)]).tolist()})
    assert patterns == [{(1, 1, 1)}] + 3 * [{(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)}]


@pytest.mark.parametrize("build", [architectures.option_critic, architectures.hierarchical_option_critic])
def test_only_choosing_an_option_costs(build):
    for name, coagent in build(execution_cost=0.02).coagents.items():
        assert coagent.execution_cost == (0.02 if name.startswith("option") else 0)


def test_multi_rate_puts_the_slowest_manager_on_top():
    assert structure(architectures.multi_rate((4, 16), goals=3)) == [
        ("manager1", ["obs"], Discrete(3), Every(16)),
        ("manager2", ["obs", "manager1"], Discrete(3), Every(4)),
        ("act", ["obs", "manager2"], None, ALWAYS),
    ]


def test_recurrent_memory_is_written_through_a_gate():
    network = architectures.recurrent_memory(3)
    assert structure(network) == [
        ("write", ["obs", "memory@prev"], Discrete(2), ALWAYS),
        ("memory", ["obs", "memory@prev"], Discrete(3), When("write")),
        ("act", ["obs", "memory"], None, ALWAYS),
    ]
    assert network.to_dict()["coagents"]["memory"]["initial"] == 0


@pytest.mark.parametrize(
    ("space", "parts"),
    [(MultiDiscrete([3, 5]), [Discrete(3), Discrete(5)]), (Box(-1, 1, (2,)), [Box(-1, 1, (1,))] * 2)],
)
def test_factored_actions_take_one_dimension_each(space, parts):
    network = architectures.factored_actions(2, execute=0.5)
    assert structure(network) == [(name, ["obs"], None, Probability(0.5)) for name in ("act0", "act1")]
    assert [node.output.space for node in Wiring(network, Discrete(2), space).nodes.values()] == parts


def test_stochastic_mlp_is_layers_of_linear_bernoulli_units():
    network = architectures.stochastic_mlp((8, 4), execute=0.5)
    assert structure(network) == [
        ("layer1", ["obs"], Discrete(2), Probability(0.5)),
        ("layer2", ["layer1"], Discrete(2), Probability(0.5)),
        ("act", ["layer2"], None, ALWAYS),
    ]
    assert [(c.units, c.model.kind) for c in network.coagents.values()] == [(n, "linear") for n in (8, 4, None)]


@pytest.mark.parametrize("name", sorted(set(architectures.__all__) - {"stochastic_mlp", "residual"}))
def test_the_model_reaches_every_coagent(name):
    needed = {
        "factored_actions": {"dimensions": 2},
        "team": {"agents": ["a", "b"]},
        "learned_hold": {"gate_model": "tabular"},
    }
    network = resolve({"architecture": name, "model": "tabular", **needed.get(name, {})})
    assert {coagent.model.kind for coagent in network.coagents.values()} == {"tabular"}


@pytest.mark.parametrize(
    ("low", "high", "asked"),
    [
        (0, 1, ["terminate2", "act"]),
        (1, 0, ["terminate2", "terminate1", "option2", "act"]),
        (1, 1, ["terminate2", "terminate1", "option1", "option2", "act"]),
    ],
)
def test_a_higher_option_can_end_only_when_the_one_below_does(low, high, asked):
    stepper = start(Wiring(architectures.hierarchical_option_critic([2, 3]), OBSERVATIONS, ACTIONS))
    assert {"option1", "option2"} <= step(stepper).keys()
    assert list(step(stepper, terminate2=low, terminate1=high)) == asked


def test_memory_changes_only_when_it_is_written():
    stepper, kept = start(Wiring(architectures.recurrent_memory(3), OBSERVATIONS, ACTIONS)), []
    for write, value in ((0, 1), (1, 2), (0, 1)):
        step(stepper, write=write, memory=value)
        kept += stepper.held["memory"].ravel().tolist()
    assert kept == [0, 2, 2]


def test_resolve_takes_every_form():
    network = architectures.option_critic(4)
    assert resolve(network) is network
    for form in ("option_critic", {"architecture": "Option_Critic", "options": "4"}, network.to_dict()):
        assert resolve(form) == network
    assert resolve({"architecture": "multi_rate", "periods": 5}) == architectures.multi_rate([5])


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ("option-critic", "Did you mean 'option_critic'"),
        ("resolve", "architecture cannot be 'resolve'"),
        ({"architectur": "option_critic"}, "Did you mean 'architecture'"),
        ({"architecture": "option_critic", "option": 4}, "Did you mean 'options'"),
        ({"architecture": "option_critic", "substeps": 2}, "has no key 'substeps'"),
        ({"architecture": "option_critic", "options": 0}, "options must be a whole number"),
        ({"architecture": "option_critic", "execution_cost": "high"}, "execution_cost must be a number"),
        ({"architecture": "hierarchical_option_critic", "options": []}, "options is empty"),
        ({"architecture": "multi_rate", "periods": [4, 2.5]}, "periods must be a whole number"),
        ({"architecture": "stochastic_mlp", "layers": [2] * 101}, "more than the limit"),
        ({"architecture": "factored_actions"}, "needs 'dimensions'"),
        ([1, 2], "must be a mapping"),
    ],
)
def test_resolve_says_what_is_wrong(description, message):
    with pytest.raises(CoagentError, match=message):
        resolve(description)
