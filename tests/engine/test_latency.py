"""When an output shows, step by step."""

import copy
import pickle

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from coagent_rllib import Coagent, CoagentError, Network
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.network.latency import Latency
from tests.engine.driving import near, start, step, wire

COUNT = {"output": Box(-1, 99, (1,)), "initial": -1}


def timeline(steps, stepper=None, **slow):
    """`slow` gives the number of the step on which it starts. Returns the starts, and what shows now and as @prev."""
    stepper = stepper or start(wire({"slow": COUNT | slow, "act": {"inputs": ["slow", "slow@prev"]}}))
    seen = [step(stepper, slow=t) for t in range(steps)]
    now, before = np.array([own["act"][0] for own in seen], int).T.tolist()
    return [t for t, own in enumerate(seen) if "slow" in own], now, before


@pytest.fixture
def drawing(monkeypatch):
    """Makes the latencies these, in turn."""

    def draw(*latencies):
        rest = iter(latencies)
        monkeypatch.setattr(Latency, "draw", lambda self, count, rng: next(rest))

    return draw


def test_what_step_0_began_shows_on_steps_3_to_5():
    starts, now, before = timeline(8, latency=3)
    assert starts == [0, 3, 6]
    assert now == before == [-1, -1, -1, 0, 0, 0, 3, 3]


@pytest.mark.parametrize("concurrency", [3, 50])
def test_as_much_concurrency_as_latency_is_a_pure_delay(concurrency):
    assert timeline(7, latency=3, concurrency=concurrency)[:2] == (list(range(7)), [-1, -1, -1, 0, 1, 2, 3])


def test_a_rule_is_not_asked_while_all_executions_are_under_way():
    asked = []
    starts, now, _ = timeline(9, latency=4, concurrency=2, execute=lambda inputs, t: asked.append(t[0]) or 1)
    assert starts == asked == [0, 1, 4, 5, 8]
    assert now == [-1, -1, -1, -1, 0, 1, 1, 1, 4]
    assert timeline(9, latency=3, execute={"every": 2})[0] == [0, 4, 8]


def test_an_output_older_than_the_one_that_shows_is_dropped_and_holds_its_slot_until_then(drawing):
    drawing(4, 1, 5, 3, 9, 9)
    starts, now, _ = timeline(8, latency={"low": 1, "high": 9}, concurrency=2)
    assert starts == [0, 1, 2, 4, 7]
    assert now == [-1, -1, 1, 1, 1, 1, 1, 4]  # 2 and 4 come together


def test_a_latency_that_is_drawn_as_0_shows_at_once_but_not_as_prev(drawing):
    drawing(2, 0, 0, 2)
    assert timeline(5, latency={"low": 0, "high": 2}) == ([0, 2, 3, 4], [-1, -1, 2, 3, 3], [-1, -1, 0, 2, 3])


@pytest.mark.parametrize(
    ("latency", "expected"),
    [({"low": 1, "high": 3}, [0, 1 / 3, 1 / 3, 1 / 3]), ({"probabilities": [0.2, 0, 0.8, 0]}, [0.2, 0, 0.8, 0])],
)
def test_each_unit_in_each_env_draws_its_latency(latency, expected):
    stepper = start(wire({"slow": {"output": 2, "units": 2, "latency": latency}}), 2000)
    step(stepper)
    drawn = stepper.under_way["slow"].latency
    assert all(near(drawn == steps, probability) for steps, probability in enumerate(expected))
    assert near(drawn[:, 0] == drawn[:, 1], np.square(expected).sum())


def test_when_fires_on_delivery_and_not_for_a_dropped_output(drawing):
    drawing(3, 1, 9, 9, 9)
    gate = {"output": 2, "latency": {"low": 1, "high": 9}, "concurrency": 2}
    stepper = start(wire({"gate": gate, "act": {"execute": {"when": "gate"}}}))
    assert [t for t in range(6) if "act" in step(stepper, gate=1)] == [2]


def test_the_end_of_an_episode_drops_what_is_under_way():
    stepper = start(wire({"slow": COUNT | {"latency": 3}, "act": {"inputs": ["slow", "slow@prev"]}}))
    for _ in range(5):
        step(stepper, slow=77)
    stepper.restart()
    assert timeline(5, stepper)[:2] == ([0, 3], [-1, -1, -1, 0, 0])


@pytest.mark.parametrize(
    ("settings", "substeps", "expected"),
    [
        ({}, 1, [9, 9, 0, 0, 2, 2]),
        ({"idle": 8}, 1, [8, 8, 0, 8, 2, 8]),
        ({"latency": 3, "idle": 8}, 2, [8, 0, 8, 3, 6, 8]),
    ],
)
def test_the_env_gets_an_action_on_the_step_of_its_delivery(settings, substeps, expected):
    act = {"latency": 2, "initial": 9, **settings}
    stepper, actions = start(wire({"act": act}, actions=Discrete(12), substeps=substeps)), []
    for _ in expected:
        stepper.decide(lambda node, inputs, state, rows: (stepper.step[:, None, None], state))
        actions.append(stepper.action_one())
    assert actions == expected


def test_the_critic_reads_what_is_under_way_but_not_what_this_step_draws():
    def states(*outputs):
        stepper, found = start(wire({"slow": {"output": 3, "initial": 0, "latency": 3, "concurrency": 2}})), []
        for value in outputs:
            found.append(stepper.critic_inputs().tobytes())
            step(stepper, slow=value)
        return found

    first, other = states(1, 1, 1), states(1, 2, 1)
    assert len(set(first)) == 3
    assert (first[:2], first[2] != other[2]) == (other[:2], True)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda stepper: pickle.loads(pickle.dumps(stepper))])
def test_a_copy_goes_on_with_what_was_under_way(duplicate):
    stepper = start(wire({"slow": COUNT | {"latency": 2}, "act": {"inputs": ["slow", "slow@prev"]}}))
    step(stepper, slow=7)
    assert timeline(3, duplicate(stepper))[1] == timeline(3, stepper)[1] == [-1, 7, 7]


@pytest.mark.parametrize("latency", [3, {"low": 0, "high": 2}, {"probabilities": [0.0, 0.25, 0.75]}])
def test_a_latency_comes_back_from_its_data(latency):
    network = Network({"act": Coagent(latency=latency, concurrency=2)}, "act")
    assert network.to_dict()["coagents"]["act"] == {"inputs": [], "latency": latency, "concurrency": 2}
    assert pickle.loads(pickle.dumps(network)) == network != Network({"act": Coagent()}, "act")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"latency": -1}, "latency must be a whole number from 0"),
        ({"latency": 0.02}, "latency must be a whole number.*counts atomic steps"),
        ({"latency": [2, 6]}, "latency must be a whole number.*low: 2, high: 6"),
        ({"latency": {"low": 3, "high": 2}}, "high must be a whole number from 3"),
        ({"latency": {"low": 3}}, "needs both 'low' and 'high'"),
        ({"latency": {"probabilites": [1]}}, "Did you mean 'probabilities'"),
        ({"latency": {"probabilities": [0.5, 0.4]}}, "add up to 1"),
        ({"latency": 2, "concurrency": 0}, "concurrency must be a whole number from 1"),
    ],
)
def test_a_wrong_latency_names_the_coagent(settings, message):
    with pytest.raises(CoagentError, match=f"coagent 'act': .*{message}"):
        wire({"act": settings})


def test_what_a_latency_rules_out_is_said():
    with pytest.raises(CoagentError, match="action_mask cannot keep the action of a coagent with a latency legal"):
        wire({"act": {"latency": 1}}, action_mask=True)
    with pytest.warns(CoagentWarning, match="'act' has no latency, so its concurrency has no effect"):
        wire({"act": {"concurrency": 2}})
