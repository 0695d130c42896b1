"""Flags, masks and durations: how they are written, and read from whatever form an env gives."""

import numpy as np
import pytest
from gymnasium import spaces

from coagent_rllib import Coagent, CoagentError, Flag, Network, architectures
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.network.layout.wiring import MASK, Wiring

TIMED = {
    "coagents": {"act": {"execute": {"flag": {"info": ["me", "acts"]}}, "mask": {"info": "legal"}}},
    "action": "act",
    "duration": {"info": "elapsed"},
}
FINE = {"me": {"acts": True}, "legal": [1, 0, 1], "elapsed": 2}


def stepper_of(network=TIMED, action=None, size=2):
    wiring = Wiring(Network.from_dict(network), spaces.Discrete(1), action or spaces.Discrete(3))
    return Stepper(wiring, size, np.random.default_rng(0))


def shown(stepper, infos):
    stepper.observe(np.zeros(stepper.size, int), infos)
    stepper.start(stepper.wiring.nodes["act"])
    executed = stepper.executed["act"]
    return executed.tolist(), stepper.board[:, stepper.wiring.places["act" + MASK]].tolist()


def test_python_and_files_describe_the_same_network():
    act = Coagent(execute=Flag({"info": ["me", "acts"]}), mask={"info": "legal"})
    network = Network({"act": act}, "act", duration={"info": ["elapsed"]})
    assert network == Network.from_dict(TIMED) == Network.from_dict(network.to_dict())
    assert network != Network.from_dict({**TIMED, "duration": {"key": "elapsed"}})


@pytest.mark.parametrize("yes", [True, 1, 2.5, np.True_, [1], np.ones(1, np.int8)], ids=repr)
@pytest.mark.parametrize("legal", [[1, 0, 1], (True, False, True), np.float32([0.5, 0, 1]), [[1, 0, 1]]], ids=repr)
def test_every_form_reads_alike(yes, legal):
    infos = [{"me": {"acts": yes}, "legal": legal}, {"me": {"acts": False}, "legal": np.int8([0, 1, 1])}]
    assert shown(stepper_of(), infos) == ([[True], [False]], [[1, 0, 1], [0, 1, 1]])


def test_gymnasiums_arrays_read_as_each_envs_own_info():
    lists = np.array([[1, 0, 1], None], object)
    infos = {"me": {"acts": np.array([True, False])}, "legal": lists, "_legal": np.array([True, False])}
    assert shown(stepper_of(), infos) == ([[True], [False]], [[1, 0, 1], [1, 1, 1]])
    infos["me"]["acts"][1] = True
    with pytest.raises(CoagentError, match="missing"):
        shown(stepper_of(), infos)


@pytest.mark.parametrize("legal", [[1, 0, 0, 1, 1], ([1, 0], np.int8([0, 1, 1]))], ids=["flat", "by component"])
def test_a_multi_discrete_mask(legal):
    stepper = stepper_of(action=spaces.MultiDiscrete([2, 3]), size=1)
    assert shown(stepper, [{**FINE, "legal": legal}])[1] == [[1, 0, 0, 1, 1]]
    with pytest.raises(CoagentError, match="allows nothing"):
        shown(stepper, [{**FINE, "legal": [0, 0, 1, 1, 1]}])


def test_a_population_takes_one_signal_for_all_or_one_for_each():
    network = {**TIMED, "coagents": {"act": {**TIMED["coagents"]["act"], "units": 2}}}
    infos = [FINE, {"me": {"acts": [0, 1]}, "legal": [[0, 0, 0], [0, 1, 0]]}]
    found = shown(stepper_of(network, spaces.MultiDiscrete([3, 3])), infos)
    assert found == ([[True, True], [False, True]], [[1, 0, 1, 1, 0, 1], [0, 0, 0, 0, 1, 0]])


@pytest.mark.parametrize(
    ("info", "message"),
    [
        ({"me": {}}, r"coagent 'act': its flag info\['me'\]\['acts'\] is missing"),
        ({"me": {"acts": "yes"}}, "its flag .* finite numbers or booleans, but is 'yes'"),
        ({"me": {"acts": [1, 1]}}, "its flag .* must have 1 value"),
        ({"legal": None}, r"coagent 'act': its mask info\['legal'\] is missing"),
        ({"legal": [1, 1]}, "its mask .* must have 3 value.* but has 2"),
        ({"legal": [0, 0, 0]}, "its mask .* allows nothing"),
        ({"elapsed": -1}, r"duration info\['elapsed'\] must be at least 0, but is -1"),
        ({"elapsed": np.inf}, "duration .* finite"),
        ({"elapsed": None}, "duration .* is missing"),
    ],
)
def test_a_bad_signal_names_itself_its_coagent_and_the_step(info, message):
    stepper, infos = stepper_of(), [FINE, FINE | info]
    stepper.step[:] = 3, 7
    with pytest.raises(CoagentError, match=f"{message}.*env step 7"):
        shown(stepper, infos), stepper.elapse(np.zeros(2, bool), None, infos)


def test_a_mask_is_not_needed_while_its_coagent_holds_nor_a_duration_after_the_end():
    stepper, infos = stepper_of(), [FINE, {"me": {"acts": 0}}]
    assert shown(stepper, infos)[0] == [[True], [False]]
    stepper.elapse(np.array([False, True]), None, infos)
    assert stepper.time[0] == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"duration": "elapsed"}, "as {info: NAME}"),
        ({"duration": {"infos": "elapsed"}}, "Did you mean 'info'"),
        ({"duration": {"info": []}}, "is empty"),
        ({"action_mask": True}, "Keep one"),
        ({"coagents": {"act": {}, "dial": {"output": spaces.Box(0, 1), "mask": {"info": "m"}}}}, "'dial'.*discrete"),
    ],
)
def test_what_is_refused(change, message):
    with pytest.raises(CoagentError, match=message):
        stepper_of(TIMED | change)


def test_a_team_takes_any_agent_ids():
    team = architectures.team(["red", "blue"], masks=["blue"], shared=True)
    assert (team.order, team.policies) == (("red", "blue"), ("team",))
    assert [coagent.mask is None for coagent in team.coagents.values()] == [True, False]
    assert architectures.team([0, "obs", "a/b"]).action == {"0": "agent0", "obs": "agent1", "a/b": "agent2"}
    with pytest.raises(CoagentError, match="Did you mean 'blue'"):
        architectures.team(["red", "blue"], masks=["blu"])
