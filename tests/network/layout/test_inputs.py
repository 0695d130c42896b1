import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple

from coagent_rllib import CoagentError, Every, Network, View
from coagent_rllib.errors import NonFiniteError
from tests.engine.driving import start, step, wire


def seen(space, observation, view=None):
    views = {"part": view} if view else {}
    wiring = wire({"act": {"inputs": list(views) or ["obs"]}}, space, views=views)
    first, second = step(start(wiring, 2, observation))["act"]
    assert first == second
    return first


NESTED = Dict({"a": Dict({"b": Discrete(3), "c": Box(-9, 9, (3,))}), "d": Tuple([Discrete(2), Box(-9, 9, ())])})
NESTED_VALUE = {"a": {"b": 1, "c": [3, 4, 5]}, "d": (0, 6)}


@pytest.mark.parametrize(
    ("space", "observation", "expected"),
    [
        (Discrete(3), 2, [0, 0, 1]),
        (Discrete(3, start=-1), -1, [1, 0, 0]),
        (Discrete(2), np.True_, [1]),
        (MultiDiscrete([2, 3], start=[0, 4]), [1, 4], [0, 1, 1, 0, 0]),
        (MultiDiscrete([[3], [3]], np.uint8), np.uint8([[0], [2]]), [1, 0, 0, 0, 0, 1]),
        (MultiBinary([2, 2]), [[1, 0], [0, 1]], [1, -1, -1, 1]),
        (Tuple([Discrete(3), Discrete(2)]), (1, 0), [0, 1, 0, -1]),
        (NESTED, NESTED_VALUE, [0, 1, 0, 3, 4, 5, -1, 6]),
        (Box(-9, 9, (2,), np.float64), np.array([0.5, -2]), [0.5, -2]),
        (Box(-9, 9, (2, 2)), [[1, 2], [3, 4]], [1, 2, 3, 4]),
        (Box(0, 255, (2,), np.uint8), np.uint8([255, 3]), [255, 3]),
        (Box(0, 255, (1, 2, 1), np.uint8), np.uint8([[[255], [0]]]), [1, 0]),
    ],
)
def test_observations_are_encoded_by_their_space(space, observation, expected):
    assert seen(space, observation) == expected


@pytest.mark.parametrize(
    ("shape", "image"), [((7, 7, 3), True), ((1, 84, 84), True), ((9, 9), False), ((2, 3, 9), False)]
)
def test_images_are_told_by_their_shape(shape, image):
    (segment,) = wire({"act": {"inputs": ["obs"]}}, Box(0, 255, shape, np.uint8)).blueprints["act"].segments
    assert (segment.shape, segment.image) == (shape, image)


@pytest.mark.parametrize(
    ("space", "observation", "view", "expected"),
    [
        (Box(-9, 9, (2, 2)), [[1, 2], [3, 4]], {"indices": [2, 0, -1]}, [3, 1, 4]),
        (Box(0, 1, (2,), bool), [True, False], {"indices": 0}, [1]),
        (MultiDiscrete([2, 3], start=[0, 4]), [0, 6], {"indices": [1]}, [0, 0, 1]),
        (Tuple([Discrete(3), Box(-9, 9, (2,))]), (1, [7, 8]), {"indices": [1]}, [7, 8]),
        (NESTED, NESTED_VALUE, {"key": "d"}, [-1, 6]),
        (NESTED, NESTED_VALUE, View(key=["a", "c"], indices=[2]), [5]),
        (Dict({0: Discrete(3), 1: Discrete(3)}), {0: 0, 1: 2}, {"key": 1}, [0, 0, 1]),
        (Discrete(9), 7, View(function=lambda cell: cell // 3, space=Discrete(3)), [0, 0, 1]),
        (Discrete(9), 7, (lambda cell: divmod(cell, 3), Box(0, 2, (2,))), [2, 1]),
        (Dict({"mission": Text(9), "n": Discrete(3)}), {"mission": "go", "n": 0}, {"key": "n"}, [1, 0, 0]),
        (Text(9), "abc", View(function=len, space=Box(0, 9, ())), [3]),
        (Box(0, 9, (1_000_001,)), np.ones(1_000_001), {"indices": [5]}, [1]),
    ],
)
def test_a_view_shows_its_part_alone(space, observation, view, expected):
    assert seen(space, observation, view) == expected


@pytest.mark.parametrize(
    ("space", "observation", "view", "message"),
    [
        (Discrete(3), 3, None, "holds 3, which is outside the observation space"),
        (Discrete(3), -1, None, "holds -1, which is outside"),
        (Box(0, 1, (2,)), [1, 1, 1], None, "does not fit the observation space"),
        (Discrete(3), 1, (lambda _: 5, Discrete(2)), "view 'part': the observation holds 5"),
        (Discrete(3), 1, (lambda _: 5, NESTED), "view 'part': its function gave"),
    ],
)
def test_an_observation_outside_its_space_is_refused(space, observation, view, message):
    with pytest.raises(CoagentError, match=message):
        seen(space, observation, view)


def test_a_non_finite_observation_is_located():
    with pytest.raises(NonFiniteError, match="feature 1 of 'obs' is nan"):
        seen(Box(0, 1, (2,)), [0, np.nan])


def test_same_step_inputs_are_new_and_prev_inputs_are_one_step_old():
    stepper = start(wire({"act": {"inputs": ["a", "a@prev"]}, "a": {"output": 3, "initial": 2}}))
    assert step(stepper, a=0)["act"] == [[1, 0, 0, 0, 0, 1]]
    assert step(stepper, a=1)["act"] == [[0, 1, 0, 1, 0, 0]]


def test_others_read_the_held_output_until_the_next_execution():
    stepper = start(wire({"a": {"output": 2, "execute": Every(3, 1), "initial": 0}, "act": {"inputs": ["a"]}}))
    assert [step(stepper, a=raw)["act"][0][0] for raw in (1, 1, 0, 0, 0)] == [-1, 1, 1, 1, -1]


def test_others_see_a_box_output_clipped_and_the_raw_draw_is_kept():
    stepper = start(wire({"a": {"output": Box(-1, 1, (2,))}, "act": {"inputs": ["a"]}}))
    assert step(stepper, a=[3, -0.5])["act"] == [[1, -0.5]]
    assert stepper.held["a"].tolist() == [[[3, -0.5]]]


def test_a_population_is_read_unit_after_unit():
    stepper = start(wire({"a": {"output": 3, "units": 2}, "act": {"inputs": ["a"]}}))
    assert step(stepper, a=[[2], [0]]) == {"a": [[]], "act": [[0, 0, 1, 1, 0, 0]]}


def test_order_follows_inputs_and_triggers_and_otherwise_the_listing():
    coagents = {
        "act": {"inputs": ["late"]},
        "late": {"output": 2, "inputs": ["act@prev"], "execute": {"when": "y"}},
        "z": {"output": 2},
        "y": {"output": 2},
        "x": {"output": 2},
    }
    network = Network(coagents, "act")
    assert network.order == ("z", "y", "late", "act", "x")
    assert network.layers == (("z", "y", "x"), ("late",), ("act",))


def test_the_state_has_the_observation_held_outputs_and_clock_but_no_output_of_this_step():
    slow = {"output": 3, "execute": Every(2), "execute_first": True, "initial": 0}
    stepper = start(wire({"slow": slow, "act": {"inputs": ["slow"]}}), observation=1)
    for node in stepper.wiring.nodes.values():
        stepper.turn(node, lambda node, inputs, state, rows: (np.full((1, 1, 1), 2), state))
    assert stepper.critic_inputs().tolist() == [[0, 1, 0, 1, 0, 0, 1, 1, 0]]
    stepper.advance()
    assert stepper.critic_inputs().tolist() == [[0, 1, 0, 0, 0, 1, 0, 0, 1]]


def test_coagents_with_one_policy_have_one_model_and_their_own_inputs():
    coagents = {side: {"inputs": [f"{side}-eye"], "output": 2, "policy": "eye"} for side in ("left", "right")}
    wiring = wire(coagents, Box(0, 9, (2,)), views={"left-eye": {"indices": 0}, "right-eye": {"indices": 1}})
    assert tuple(wiring.blueprints) == wiring.network.policies == ("eye", "act")
    assert step(start(wiring, observation=[4, 5])) == {"left": [[4]], "right": [[5]], "act": [[]]}


def test_a_table_has_an_axis_for_each_input():
    act = {"inputs": ["obs", "a", "act@prev"], "model": "tabular"}
    assert wire({"a": {"output": 2, "units": 3}, "act": act}).blueprints["act"].table_shape == (3, 8, 4, 4)
