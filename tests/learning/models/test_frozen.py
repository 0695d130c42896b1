"""A frozen model gives what its form in torch gives."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple

from coagent_rllib import CoagentError, CoagentPolicy, Network
from coagent_rllib.learning.models import ModelOptions, build_models
from coagent_rllib.learning.models.frozen.conversion import frozen, in_torch
from coagent_rllib.learning.models.frozen.model import FrozenModel
from coagent_rllib.learning.models.options import read_filters
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.model import ACTIVATIONS
from coagent_rllib.parsing.spaces import stack
from tests.engine.driving import start

VECTOR, BOX = Box(-3, 3, (4,)), Box(1, np.inf, (2,))
CAMERA = Dict(frame=Box(0, 7, (17, 12, 3), np.uint8), planes=Box(0, 1, (2, 6, 6)), speed=VECTOR)
FILTERS = read_filters([[4, [3, 2], [2, 1]], [3, 1, 3], [2, 1, 1, "valid"]])
MASK = {"mask": {"info": "legal"}}
CASES = {
    **{name: ({"model": {"activation": name}, "units": 2}, VECTOR, Discrete(3), {}) for name in ACTIVATIONS},
    "scaled": ({}, VECTOR, BOX, {"normalize_observations": True, "head_hidden": (5,)}),
    "linear units": ({"model": "linear", "units": 3}, VECTOR, MultiBinary(2), {}),
    "mixed": ({}, VECTOR, Tuple([Discrete(3), BOX]), {}),
    "a masked table": ({"model": "tabular", "units": 2, **MASK}, MultiDiscrete([2, 3]), Discrete(2), {}),
    "a table of means": ({"model": "tabular"}, Discrete(3), BOX, {}),
    "heads": ({"model": {"heads": "obs", "prior": [0.2, 0.8]}}, Discrete(3), Discrete(2), {}),
    "gru units": ({"model": {"kind": "gru", "cell": 3}, "units": 2}, VECTOR, BOX, {"normalize_observations": True}),
    "lstm": (
        {"model": {"kind": "lstm", "cell": 3, "heads": "obs"}, **MASK},
        Discrete(3),
        Discrete(3),
        {"head_hidden": (4,)},
    ),
    "images": ({"units": 2}, CAMERA, Discrete(3), {}),
    "filters": (
        {"model": {"kind": "gru", "cell": 3}},
        CAMERA,
        BOX,
        {"conv_filters": FILTERS, "conv_activation": "softmax"},
    ),
    "as RLlib's, masked": (MASK, VECTOR, Discrete(3), {"as_rllib": True}),
    "as RLlib's, real": ({}, VECTOR, BOX, {"as_rllib": True}),
}


def built(case):
    keys, space, output, options = CASES[case]
    wiring = Wiring(
        Network({"own": {"inputs": ["obs"], "output": output, **keys}, "act": {}}, "act"), space, Discrete(2)
    )
    torch.manual_seed(0)
    space.seed(0)
    stepper = start(wiring, 5, space.sample(), [{"legal": np.arange(wiring.nodes["own"].output.features) > 0}] * 5)
    wiring.encoders["obs"].write(
        stepper.board[:, wiring.places["obs"]], stack(space, [space.sample() for _ in range(5)])
    )
    return build_models(wiring, ModelOptions((8, 6), **options))["own"], stepper.inputs(wiring.nodes["own"])


@pytest.mark.parametrize("case", CASES)
def test_it_gives_the_logits_and_the_state_of_torch(case):
    model, inputs = built(case)
    for parameter in model.parameters():
        parameter.data += torch.randn_like(parameter) * 0.5
    if model.standardiser is not None:
        model.standardiser.add_samples(inputs[:, : model.blueprint.width])
    state = np.random.default_rng(0).normal(size=model.blueprint.initial_state(5).shape).astype(np.float32)
    with torch.no_grad():
        expected = model.step(torch.as_tensor(inputs), torch.as_tensor(state))
    own = frozen(model)
    for rows, one_row in ((slice(None), False), (slice(1), True)):
        for found, due in zip(own.sampling_step(one_row)(inputs[rows], state[rows]), expected, strict=True):
            assert found.dtype == np.float32
            np.testing.assert_allclose(found, due[rows], rtol=2e-4, atol=2e-4)
    assert own.multiply_adds() == model.multiply_adds()
    torch.testing.assert_close(in_torch("own", own).state_dict(), model.state_dict())


@pytest.mark.parametrize("case", [case for case in CASES if case not in ACTIVATIONS])
def test_an_untrained_one_starts_where_training_does(case):
    model, inputs = built(case)
    own, state = FrozenModel(model.blueprint, model.options, None), model.blueprint.initial_state(5)
    found, expected = (one.sampling_step()(inputs, state)[0] for one in (own, model))
    np.testing.assert_allclose(found, expected, atol=0.2)
    assert in_torch("own", own).state_dict().keys() == own.arrays.keys()


WITHOUT = """
import sys
sys.modules.update(dict.fromkeys(["torch", "ray", "scipy", "matplotlib", "PIL"]))
from coagent_rllib import CoagentPolicy
policy = CoagentPolicy.load(sys.argv[1])
policy.save(sys.argv[2])
policy = CoagentPolicy.load(sys.argv[2])
with policy.realtime(200, record=sys.argv[2] + "/run.mcap") as running:
    while not running.report()["latency"]["plan"]:
        running.act([0.0] * 4)
print(policy.act([0.5] * 4, greedy=True).tolist(), running.report()["failures"])
"""


@pytest.mark.slow
def test_a_policy_and_its_workers_need_neither_torch_nor_ray(tmp_path, monkeypatch):
    from tests.policy.test_export import policy_of

    plan = {"inputs": ["obs"], "latency": 2, "chunk": 3, "model": "gru"}
    policy = policy_of(Network({"plan": plan, "act": {"inputs": ["obs"], "adds_to": "plan"}}, "act"), VECTOR, BOX, True)
    policy.save(tmp_path / "saved")
    (tmp_path / "torch.py").write_text("raise ImportError")  # which a worker would meet
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    command = [sys.executable, "-c", WITHOUT, tmp_path / "saved", tmp_path / "again"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert printed == f"{policy.act([0.5] * 4, greedy=True).tolist()} {{'plan': 0}}\n"


def test_weights_that_do_not_fit_are_named(tmp_path):
    network = lambda **keys: Network({"act": {"inputs": ["obs"], **keys}}, "act")
    CoagentPolicy.untrained(network(), VECTOR, BOX).save(tmp_path)
    with pytest.raises(CoagentError, match=r"do not fit coagent 'act': body.layers.0.weight has the shape \(64, 4\)"):
        CoagentPolicy.load(tmp_path, network(model="linear"))
