"""Ages, chunks, expiry, corrections and the latencies that are known ahead, against timelines worked out by hand."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network, architectures
from coagent_rllib.errors import CoagentWarning
from tests.engine.driving import near, start, step, wire

STEPS = Discrete(100)
NONE = 999


def watched(steps, reads, infos=None, **plan):
    """`plan` gives 100 times the step of its start, plus the place in its chunk. Returns what another reads of it."""
    chunk, seen = plan.get("chunk", 1), []
    plan = {"inputs": ["obs"], "output": 10_000, "initial": NONE, **plan}
    plan["function"] = lambda inputs: 100 * inputs["obs"] + np.arange(chunk)
    reader = {"inputs": reads, "function": lambda inputs: seen.append(inputs) or 0}
    policy = CoagentPolicy.untrained(Network({"plan": plan, "act": reader}, "act"), STEPS, Discrete(2))
    for _ in "ab":  # the second episode must not know of the first
        seen.clear()
        policy.reset()
        for now in range(steps):
            policy.act(now, infos and infos[now])
    return [[np.asarray(inputs[source]).tolist() for inputs in seen] for source in reads]


def test_an_age_counts_from_the_start_of_what_shows_or_of_the_episode():
    assert watched(8, ["plan", "plan@age"], latency=3) == [[NONE] * 3 + [0] * 3 + [300] * 2, [0, 1, 2, 3, 4, 5, 3, 4]]
    assert watched(7, ["plan@age"], execute={"every": 3, "offset": 2}) == [[0, 1, 0, 1, 2, 0, 1]]
    assert watched(3, ["plan@age"]) == [[0, 0, 0]]


def test_a_chunk_is_played_from_its_start_and_its_last_value_is_held():
    now, ahead = watched(8, ["plan", "plan@ahead"], chunk=4, latency=2, execute={"every": 5})
    assert now == [NONE, NONE, 2, 3, 3, 3, 3, 502]
    assert (ahead[1], ahead[2], ahead[4]) == ([NONE] * 4, [2, 3, 3, 3], [3] * 4)


def test_prev_is_the_value_of_the_step_before_unless_one_has_just_been_delivered():
    assert watched(5, ["plan", "plan@prev"], chunk=3, execute={"every": 3}) == [
        [0, 1, 2, 300, 301],
        [NONE, 0, 1, 2, 300],
    ]
    assert watched(5, ["plan@prev"], chunk=5, latency=2) == [[NONE, NONE, 2, 2, 202]]


def test_an_output_older_than_max_age_gives_way_to_initial_and_goes_on_ageing():
    now, age, ahead = watched(
        8, ["plan", "plan@age", "plan@ahead"], chunk=2, max_age=2, latency=1, execute={"every": 6}
    )
    assert now == [NONE, 1, 1, NONE, NONE, NONE, NONE, 601]
    assert age == [0, 1, 2, 3, 4, 5, 6, 1]
    assert ahead[3] == [NONE, NONE]


def test_a_drawn_initial_is_the_episodes_own_whenever_it_comes_back():
    plan = {"output": 50, "max_age": 0, "execute": {"every": 2, "offset": 1}}
    stepper = start(wire({"plan": plan, "act": {"inputs": ["plan"]}}), 20)
    first, _, third = (step(stepper, plan=7)["act"] for _ in range(3))
    assert first == third
    assert len({tuple(row) for row in first}) > 5


def test_an_output_that_comes_too_old_triggers_nothing():
    gate = {"output": 2, "initial": 1, "latency": {"info": "delay"}, "max_age": 1}
    stepper, fired = start(wire({"gate": gate, "act": {"execute": {"when": "gate"}}})), []
    for delay in (2, 9, 1, 9):
        stepper.observe_one(0, {"delay": delay})
        fired.append("act" in step(stepper, gate=1))
    assert fired == [False, False, False, True]


def test_a_coagent_reads_its_own_age_as_it_stands_before_its_turn():
    again = lambda inputs, step: (inputs["plan@age"] >= 3) | (step == 0)
    assert watched(7, ["plan"], inputs=["obs", "plan@age"], execute=again) == [[0, 0, 0, 300, 300, 300, 600]]


def test_the_env_gives_a_latency_when_an_execution_starts():
    infos = [{"delay": 2}, {}, {"delay": 0}, {"delay": np.float32(3)}, {}, {}, {"delay": 1}]
    assert watched(7, ["plan"], infos, latency={"info": "delay"}) == [[NONE, NONE, 200, 200, 200, 200, 300]]


@pytest.mark.parametrize(("info", "message"), [({}, "is missing"), ({"delay": 0.02}, "must count atomic steps")])
def test_a_wrong_latency_from_the_env_names_the_coagent(info, message):
    with pytest.raises(CoagentError, match=rf"coagent 'plan': its latency info\['delay'\] {message}"):
        watched(1, ["plan"], [info], latency={"info": "delay"})


def test_a_latency_per_episode_is_drawn_once_for_all_units_and_the_critic_knows_it():
    slow = {"output": 2, "units": 2, "latency": {"low": 1, "high": 3, "per": "episode"}}
    stepper = start(wire({"slow": slow}), 2000)
    assert len(np.unique(stepper.critic_inputs()[:, -1])) == 3
    drawn = []
    for _ in range(7):
        step(stepper)
        drawn.append(stepper.under_way["slow"].latency.copy())
    assert (np.array(drawn) == drawn[0][:, :1]).all()
    assert all(near(drawn[0][:, 0] == steps, 1 / 3) for steps in (1, 2, 3))
    stepper.restart()
    step(stepper)
    assert near(stepper.under_way["slow"].latency[:, 0] == drawn[0][:, 0], 1 / 3)


@pytest.mark.parametrize(
    ("space", "chunk", "second"),
    [
        (Discrete(3, start=4), [4, 6], 6),
        (MultiBinary(2), [[0, 1], [1, 0]], [1, 0]),
        (MultiDiscrete([2, 3]), [[0, 1], [1, 2]], [1, 2]),
        (Box(0, 9, (2, 1)), [[[1], [2]], [[3], [4]]], [[3], [4]]),
        (Tuple([Discrete(3), Box(0, 9, (2,))]), ([1, 2], [[3, 4], [5, 6]]), (2, [5, 6])),
        (Dict(a=Discrete(3), b=Box(0, 9, (1,))), [{"a": 1, "b": [3]}, {"a": 2, "b": [4]}], {"a": 2, "b": [4]}),
        (Dict(a=Discrete(3), b=Discrete(5)), {"a": [1, 2], "b": [3, 4]}, {"a": 2, "b": 4}),
    ],
)
def test_a_chunk_of_any_space_reaches_the_env_value_by_value(space, chunk, second):
    act = Coagent(function=lambda inputs: chunk, chunk=2, execute={"every": 2})
    policy = CoagentPolicy.untrained(Network({"act": act}, "act"), STEPS, space)
    policy.act(0)
    np.testing.assert_equal(policy.act(0), second)


@pytest.mark.parametrize(("draw", "expected"), [([0.5, -0.5], [5, 0.25]), ([9, -9], [5.5, 0]), ([-1, 0], [3.5, 0.5])])
def test_a_correction_adds_half_ranges_within_the_bounds_to_the_base_of_each_step(draw, expected):
    base = {"function": lambda inputs: [[0, 0], [4.5, 0.5]], "chunk": 2, "execute": {"every": 2}}
    act = {"adds_to": "base", "scale": 0.25, "execute": {"every": 2}}
    stepper = start(wire({"base": base, "act": act}, actions=Box(np.float32([0, 0]), np.float32([8, 4]))))
    step(stepper, act=draw)
    step(stepper)
    assert stepper.action_one().tolist() == expected


@pytest.mark.parametrize("model", ["mlp", "linear", "gru", "tabular"])
@pytest.mark.parametrize("in_torch", [False, True])
def test_untrained_and_greedy_a_correction_adds_exactly_0(model, in_torch):
    from coagent_rllib.learning.models import build_models

    waypoint, space = np.array([448251.81, 5411932.74]), Box(1, 1e7, (2,), np.float64)
    coagents = {"base": Coagent(function=lambda inputs: waypoint), "act": Coagent(["obs"], adds_to="base", model=model)}
    policy = CoagentPolicy.untrained(Network(coagents, "act"), STEPS, space)
    policy = CoagentPolicy(policy.wiring, build_models(policy.wiring)) if in_torch else policy
    assert all((policy.act(state, greedy=True) == waypoint).all() for state in range(3))
    assert (policy.act(0) != waypoint).all()


def test_residual_takes_keys_of_the_observation_and_keeps_the_planners_camera_from_the_critic():
    space = Dict(joints=Box(-1, 1, (3,)), frame=Box(0, 255, (60, 80, 3), np.uint8))
    plan = lambda inputs: np.full((4, 2), inputs["frame"].max() / 255)
    network = architectures.residual(plan, chunk=4, inputs=["joints"], base_inputs=["frame"])
    policy = CoagentPolicy.untrained(network, space, Box(-1, 1, (2,)))
    assert network.coagents["act"].inputs == ("joints", "base@age", "base@ahead")
    assert len(policy.wiring.critic_columns) == 3
    seen = {"joints": np.zeros(3), "frame": np.full((60, 80, 3), 51, np.uint8)}
    assert policy.act(seen, greedy=True) == pytest.approx([0.2, 0.2])


def test_the_new_keys_come_back_from_their_data():
    base = {
        "function": "a:b",
        "chunk": 3,
        "max_age": 9,
        "simulated": True,
        "latency": {"low": 1, "high": 2, "per": "episode"},
    }
    act = {"inputs": ["base@age"], "adds_to": "base", "scale": 0.1, "latency": {"key": ["lag", "0"]}}
    data = {"coagents": {"base": {"inputs": [], **base}, "act": act}, "action": "act"}
    assert Network.from_dict(data).to_dict() == data


BOX = Box(-1, 1, (2,))


@pytest.mark.parametrize(
    ("coagents", "message"),
    [
        ({"act": {"chunk": 0}}, "chunk must be a whole number from 1"),
        ({"act": {"chunk": 2, "idle": [0, 0]}}, "Use max_age and initial"),
        ({"act": {"chunk": 2, "mask": {"info": "m"}}}, "cannot cover a chunk"),
        ({"act": {"scale": 0.1}}, "it has no adds_to"),
        ({"base": {}, "act": {"adds_to": "bsae"}}, "adds_to names no other coagent: 'bsae'. Did you mean 'base'"),
        ({"act": {"adds_to": "act"}}, "adds_to names no other coagent"),
        ({"base": {"adds_to": "act"}, "act": {"adds_to": "base"}}, "Remove one adds_to"),
        ({"base": {"output": 2}, "act": {"adds_to": "base"}}, "cannot add that to 'base'"),
        ({"base": {}, "more": {"output": 3, "adds_to": "base"}}, "adds_to needs a Box output"),
        ({"base": {"units": 2}, "act": {"adds_to": "base"}}, "Give both the same units"),
        ({"base": {"inputs": ["act@ahead"]}, "act": {"adds_to": "base"}}, "Read base@ahead"),
        ({"act": {"inputs": ["act@aeg"]}}, "Did you mean 'act@age'"),
        ({"act": {"inputs": ["act@age"], "model": "tabular"}}, "a tabular model cannot read the continuous input"),
        ({"act": {"latency": {"low": 1, "high": 2, "per": "run"}}}, "per .*episode"),
        ({"act": {"latency": {"info": "lag", "per": "episode"}}}, "must say where the env gives it"),
        ({"act": {"max_age": -1}}, "max_age must be a whole number from 0"),
        (
            {"act": {"function": lambda inputs: [0, 0], "chunk": 3}},
            r"chunk of 3 .* shape \(2,\), where \(3, 2\) is due",
        ),
    ],
)
def test_what_cannot_work_is_refused(coagents, message):
    with pytest.raises(CoagentError, match=message):
        step(start(wire(coagents, actions=BOX)))


@pytest.mark.parametrize(
    ("act", "message"),
    [
        ({"max_age": 3}, "its max_age has no effect"),
        ({"max_age": 1, "latency": 2}, "no output of coagent 'act' can show"),
        ({"simulated": True}, "simulated has no effect"),
    ],
)
def test_a_key_without_effect_is_warned_of(act, message):
    with pytest.warns(CoagentWarning, match=message):
        wire({"act": act})
