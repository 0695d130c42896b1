import pytest

from coagent_rllib import CoagentError, Every, Network, When, architectures
from coagent_rllib.architectures import resolve
from coagent_rllib.network.wiring import Wiring
from tests.network.driving import ACTIONS, OBSERVATIONS, start, step


def test_option_critic_is_three_coagents():
    coagents = {
        "terminate": {"inputs": ["obs", "option@prev"], "output": 2},
        "option": {"inputs": ["obs"], "output": 4, "execute": When("terminate"), "execute_first": True},
        "act": {"inputs": ["obs", "option"]},
    }
    assert resolve("option_critic") == resolve({"architecture": "option_critic", "options": 4})
    assert resolve("option_critic") == Network(coagents, "act")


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


def test_managers_run_from_the_slowest_down():
    coagents = architectures.multi_rate([2, 8]).coagents
    assert [coagents[name].execute for name in ("manager1", "manager2")] == [Every(8), Every(2)]
    assert [c.inputs for c in coagents.values()] == [("obs",), ("obs", "manager1"), ("obs", "manager2")]


def test_memory_changes_only_when_it_is_written():
    stepper, kept = start(Wiring(architectures.recurrent_memory(3), OBSERVATIONS, ACTIONS)), []
    for write, value in ((0, 1), (1, 2), (0, 1)):
        step(stepper, write=write, memory=value)
        kept += stepper.natural("memory").tolist()
    assert kept == [0, 2, 2]


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ("option-critic", "Did you mean 'option_critic'"),
        ("resolve", "architecture cannot be 'resolve'"),
        ({"architecure": "option_critic"}, "Did you mean 'architecture'"),
        ({"architecture": "option_critic", "option": 2}, "Did you mean 'options'"),
        ({"architecture": "option_critic", "options": 0}, "options must be a whole number from 1"),
        ({"architecture": "factored_actions"}, "needs 'dimensions'"),
        ({"architecture": "stochastic_mlp", "layers": []}, "layers is empty"),
        (["option_critic"], "a network must be a mapping"),
    ],
)
def test_a_wrong_architecture_is_refused(description, message):
    with pytest.raises(CoagentError, match=message):
        resolve(description)
