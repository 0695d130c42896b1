import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy.special import softmax

from coagent_rllib import CoagentError, CoagentPolicy, Network, architectures, exact_gradient
from coagent_rllib.learning.models import build_models
from coagent_rllib.learning.models.multiply_adds import multiply_adds
from coagent_rllib.learning.online.actor_critic import ActorCritic
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.registry import make_vector_env
from tests.configs import toy
from tests.engine.driving import logits_of
from tests.toy_envs import Match

BOX, IMAGE = spaces.Box(-1, 1, (3,)), spaces.Box(0, 1, (6, 6, 1))


def built(network, observation=BOX, action=None):
    wiring = Wiring(network, observation, action or spaces.Discrete(2))
    return wiring, build_models(wiring)


def single(model, output=3, units=None, inputs=("obs", "pick"), pick=3):
    unit = {"inputs": list(inputs), "output": output, "model": model, "units": units}
    return Network({"pick": {"output": pick}, "unit": unit, "act": {}}, "act")


@pytest.mark.parametrize("prior", [[0.9, 0.1], [0.2, 0.3, 0.5]])
@pytest.mark.parametrize(
    ("model", "observation"),
    [({}, BOX), ({}, IMAGE), ({"kind": "linear", "heads": "pick"}, BOX), ({"kind": "tabular"}, spaces.Discrete(2))],
)
def test_an_untrained_output_has_its_prior(prior, model, observation):
    model = built(single({**model, "prior": prior}, len(prior), units=2), observation)[1]["unit"]
    inputs = np.ones((1, model.blueprint.width), np.float32)
    inputs[:, -2:] = 0
    scores = logits_of(model, inputs)[0]
    logits = scores if len(prior) > 2 else np.concatenate([0 * scores, scores], axis=1)
    np.testing.assert_allclose(softmax(logits, axis=1), [prior] * 2, atol=1e-6)


@pytest.mark.parametrize("pick", [2, 3])
@pytest.mark.parametrize(("model", "units"), [("mlp", None), ("linear", None), ("linear", 2), ("mlp", 2)])
@pytest.mark.parametrize("output", [3, spaces.Box(-1, 1, (2,))], ids=["discrete", "box"])
def test_each_value_has_its_own_last_layer_and_the_gradient_is_autograds(pick, model, units, output):
    model = built(single({"kind": model, "heads": "pick"}, output, units, pick=pick))[1]["unit"]
    rng, last = np.random.default_rng(0), model.body.body.layers[-1]
    inputs = np.float32(np.hstack([rng.normal(size=(5, 3)), [[1] if pick == 2 else [0, 1, 0]] * 5]))
    scores, backward = model.numpy_pass(learning=True)(inputs)
    backward(slope := rng.normal(size=scores.shape).astype(np.float32))
    assert last.weight.grad.view(units or 1, pick, -1).any(dim=2).tolist() == [[head == 1 for head in range(pick)]] * (
        units or 1
    )
    expected = torch.autograd.grad(model(torch.from_numpy(inputs)), list(model.parameters()), torch.from_numpy(slope))
    for parameter, gradient in zip(model.parameters(), expected, strict=True):
        np.testing.assert_allclose(parameter.grad, gradient, atol=1e-5)


@pytest.mark.parametrize("heads", [False, True])
def test_linear_options_can_differ_by_state_only_with_heads(heads, tmp_path):
    wiring, models = built(architectures.option_critic(3, model="linear", heads=heads), spaces.Discrete(3))
    CoagentPolicy(wiring, models).save(tmp_path)
    for name in ("act", "terminate"):
        inputs = np.float32([[*np.eye(3)[state], *np.eye(3)[option]] for state in (0, 1) for option in (0, 1)])
        a, b, c, d = logits_of(CoagentPolicy.load(tmp_path).models[name], inputs).ravel()
        assert (abs((a - b) - (c - d)) > 1e-6) == heads


def test_every_level_of_options_has_heads_for_those_above():
    coagents = architectures.hierarchical_option_critic([2, 3], heads=True).coagents
    assert {name: coagent.model.heads for name, coagent in coagents.items()} == {
        "terminate2": ("option1@prev", "option2@prev"),
        "terminate1": ("option1@prev",),
        "option1": (),
        "option2": ("option1",),
        "act": ("option1", "option2"),
    }


@pytest.mark.parametrize(
    ("model", "observation", "expected"),
    [
        ({"hidden": [5], "heads": "pick"}, BOX, 6 * 5 + 5 * 3),
        ({"hidden": []}, IMAGE, 36 * 16 * 9 + (36 * 16 + 3) * 3),
        (lambda inputs, outputs: torch.nn.Linear(inputs, outputs), BOX, 6 * 3),
        ("tabular", spaces.Discrete(2), 0),
    ],
)
def test_the_multiply_adds_of_one_execution(model, observation, expected):
    assert multiply_adds(built(single(model, units=2), observation)[1]["unit"]) == expected


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"prior": [0.5, 0.5]}, "'unit'.*prior lists 2 probabilities"),
        ({"prior": [1, 0, 0]}, "above 0 that add up to 1"),
        ({"kind": "tabular", "prior": [0.5, 0.5], "logits": [0, 0]}, "Keep one"),
        ({"heads": "pik"}, "Did you mean 'pick'"),
        ({"heads": "obs"}, "'obs' is continuous"),
    ],
)
def test_what_is_refused(model, message):
    with pytest.raises(CoagentError, match=message):
        built(single(model))


def test_the_exact_solver_and_the_online_learner_start_from_the_prior():
    def network(**model):
        return Network({"act": {"inputs": ["obs"], "model": model}}, "act")

    prior, logits = network(kind="tabular", prior=[0.8, 0.2]), network(kind="tabular", logits=np.log([[4, 1]] * 2))
    found, expected = (exact_gradient(Match(), each, 0.9).gradient["act"] for each in (prior, logits))
    np.testing.assert_allclose(found, expected)
    assert abs(found[0, 0]) < abs(exact_gradient(Match(), network(kind="tabular"), 0.9).gradient["act"][0, 0])
    envs, spaces_ = make_vector_env(toy("Match"), {}, 1), (Match.observation_space, Match.action_space)
    model = ActorCritic(envs, Wiring(network(kind="linear", prior=[0.8, 0.2]), *spaces_)).models()["act"]
    assert logits_of(model, np.ones((1, 1), np.float32)).item() == pytest.approx(np.log(0.25))
    with pytest.raises(CoagentError, match="actor_critic has no heads"):
        ActorCritic(envs, Wiring(network(kind="linear", heads="obs"), *spaces_))
