import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete

from coagent_rllib import CoagentError, Every, When
from coagent_rllib.engine.blackboard import execution_cost
from tests.engine.driving import near, shown, start, step, wire


def executions(coagent, steps, **settings):
    stepper = start(wire({"a": {"output": 2, **coagent}}, **settings))
    return [count for count in range(steps) if "a" in step(stepper)]


@pytest.mark.parametrize(
    ("coagent", "expected"),
    [
        ({}, [0, 1, 2, 3, 4, 5, 6]),
        ({"execute": 0}, []),
        ({"execute": 0, "execute_first": True}, [0]),
        ({"execute": Every(3)}, [0, 3, 6]),
        ({"execute": {"every": 3, "offset": 2}}, [2, 5]),
        ({"execute": Every(3, 2), "execute_first": True}, [0, 2, 5]),
        ({"execute": lambda inputs, step: step % 4 == 1}, [1, 5]),
        ({"execute": lambda inputs, step: 0, "execute_first": True}, [0]),
    ],
)
def test_a_coagent_is_asked_only_on_the_steps_that_its_rule_names(coagent, expected):
    assert executions(coagent, 7) == expected


def test_periods_count_atomic_steps_and_not_env_steps():
    assert executions({"execute": Every(2)}, 7, substeps=3) == [0, 2, 4, 6]


def test_each_env_counts_from_its_own_restart():
    stepper = start(wire({"a": {"output": 2, "execute": Every(3)}}), size=2)
    step(stepper)
    stepper.restart(np.array([1]))
    step(stepper)
    assert stepper.executed["a"][:, 0].tolist() == [False, True]


@pytest.mark.parametrize("rule", [0.3, lambda inputs, step: 0.3, lambda inputs, step: np.full(len(step), 0.3)])
def test_every_unit_in_every_env_has_its_own_draw(rule):
    stepper = start(wire({"a": {"output": 2, "execute": rule, "units": 2}}), size=10_000)
    step(stepper)
    executed = stepper.executed["a"]
    assert near(executed, 0.3)
    assert not near(executed, 0.33)
    assert near(executed.all(axis=1), 0.3**2)
    assert not near(executed.all(axis=1), 0.3)  # which one draw for both units would give


def test_when_needs_both_an_execution_and_the_value():
    trigger = {"output": Discrete(3, start=-1), "execute": Every(2)}
    stepper = start(wire({"a": {"output": 2, "execute": When("trigger", -1)}, "trigger": trigger}))
    # On the second step the trigger still holds -1, but has not executed.
    assert ["a" in step(stepper, trigger=raw) for raw in (0, 0, 1, 0, 0)] == [True, False, False, False, True]


def test_a_population_triggers_unit_by_unit_and_the_other_units_hold():
    follower = {"output": 3, "units": 3, "execute": When("gate"), "initial": 1}
    stepper = start(wire({"gate": {"output": 2, "units": 3}, "a": follower}))
    step(stepper, gate=[[1], [0], [1]], a=2)
    assert shown(stepper, "a").tolist() == [[2, 1, 2]]


def test_one_coagent_triggers_a_whole_population():
    stepper = start(wire({"gate": {"output": 2}, "a": {"output": 2, "units": 3, "execute": When("gate")}}))
    step(stepper, gate=1)
    assert stepper.executed["a"].tolist() == [[True] * 3]


def test_an_execute_function_gets_values_of_its_inputs_spaces():
    calls = []

    def rule(inputs, step):
        calls.append({"step": step.tolist(), **{name: value.tolist() for name, value in inputs.items()}})
        return 1

    coagents = {
        "a": {"output": Discrete(3, start=5), "initial": 7},
        "b": {"output": Box(-1, 1, (1,)), "units": 2},
        "act": {"inputs": ["obs", "a", "a@prev", "b"], "execute": rule},
    }
    stepper = start(wire(coagents), observation=2)
    step(stepper, a=1, b=[[0.5], [9]])
    step(stepper)
    assert calls == [
        {"step": [0], "obs": [2], "a": [6], "a@prev": [7], "b": [[[0.5], [1.0]]]},
        {"step": [1], "obs": [2], "a": [5], "a@prev": [6], "b": [[[0.0], [0.0]]]},
    ]


def test_an_execute_function_can_give_each_unit_its_own_chance():
    stepper = start(wire({"a": {"output": 2, "units": 2, "execute": lambda inputs, step: [[0, 1]]}}))
    step(stepper)
    assert stepper.executed["a"].tolist() == [[False, True]]


@pytest.mark.parametrize("result", [1.5, -0.1, np.nan, None, "often", [1, 1, 1], np.ones((2, 3)), [[1], [1, 1]]])
def test_a_wrong_result_of_an_execute_function_names_the_coagent(result):
    stepper = start(wire({"a": {"output": 2, "units": 2, "execute": lambda inputs, step: result}}), size=2)
    with pytest.raises(CoagentError, match=r"coagent 'a': its execute function must return a probability.*2 rows"):
        step(stepper)


def initial_values(output, initial, size=1):
    return shown(start(wire({"a": {"output": output, "execute": 0, "initial": initial}}), size), "a")


@pytest.mark.parametrize(
    ("output", "initial", "expected"),
    [
        (3, 2, 2),
        (Discrete(3, start=-1), -1, -1),
        (MultiDiscrete([2, 3], start=[0, 5]), [1, 7], [1, 7]),
        (MultiBinary(2), 1, [1, 1]),
        (Box(-1, 1, (2,)), "uniform", [0, 0]),
        (Box(1, 2, (2,)), "uniform", [1, 1]),
        (Box(-1, 1, (2, 1)), [[0.5], [-1]], [[0.5], [-1]]),
        (Box(0, 0.1, (1,), np.float64), 0.1, [0.1]),
    ],
)
def test_the_initial_value_is_held_before_the_first_step(output, initial, expected):
    assert initial_values(output, initial).tolist() == [expected]


@pytest.mark.parametrize(
    ("initial", "probabilities"), [("uniform", [1 / 3] * 3), ({"probabilities": [0.7, 0, 0.3]}, [0.7, 0, 0.3])]
)
def test_initial_outputs_are_drawn_as_described(initial, probabilities):
    drawn = initial_values(Discrete(3, start=1), initial, size=20_000)
    assert all(near(drawn == value, chance) for value, chance in enumerate(probabilities, 1))
    assert not near(drawn == 1, probabilities[0] + 0.03)


def test_a_restart_brings_back_the_initial_output_in_those_envs_alone():
    stepper = start(wire({"a": {"output": 3, "initial": 1, "inputs": ["a@prev"]}}), size=2)
    step(stepper, a=2)
    stepper.restart(np.array([0]))
    assert step(stepper)["a"] == [[0, 1, 0], [0, 0, 1]]


def test_each_execution_of_each_unit_is_charged():
    coagents = {
        "a": {"output": 2, "units": 3, "execute": Every(2), "execution_cost": 0.5},
        "act": {"execution_cost": 2},
    }
    stepper, costs = start(wire(coagents)), []
    for _ in range(3):
        step(stepper)
        costs += execution_cost(stepper.wiring, stepper.executed, (1,)).tolist()
    assert costs == [3.5, 2, 3.5]
