"""Our fast forms of a layer, a distribution and PPO's loss, against torch's plain ones."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from scipy import stats
from torch import distributions as reference

from coagent_rllib import Coagent, Network
from coagent_rllib.learning.models import activations
from coagent_rllib.learning.models.critics import ValueModel
from coagent_rllib.learning.models.distributions import distribution_of
from coagent_rllib.learning.models.layers.dense import Dense
from coagent_rllib.learning.models.moments import Moments, preparation
from coagent_rllib.learning.models.numpy.dense import NumpyDense
from coagent_rllib.learning.models.policy_model import ModelOptions, build_models
from coagent_rllib.learning.update.batch import ModelBatch
from coagent_rllib.learning.update.losses import PolicyLoss, ValueLoss
from coagent_rllib.learning.update.objectives import Objective, ValueObjective
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.model import Model


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def taken_gradients(module):
    found = [parameter.grad for parameter in module.parameters()]
    module.zero_grad()
    return found


@pytest.mark.parametrize("activation", ["tanh", "tanh by the other route", "relu", "elu", "silu"])
@pytest.mark.parametrize("widths", [(5, 3), (5, 7, 1), (5, 7, 6, 3), (0, 4, 2)])
def test_dense_layers_are_torchs(activation, widths, monkeypatch):
    activation, *other = activation.split()
    monkeypatch.setattr(activations, "OWN_TANH", not other)
    monkeypatch.setattr(activations, "_FEW_ROWS", 0)
    dense, inputs = Dense(widths, 1, activation, 1.0), (3 * torch.randn(20, widths[0])).requires_grad_()
    flow = inputs
    for depth, layer in enumerate(dense.layers):
        layer.bias.detach().normal_()
        flow = (getattr(torch.nn.functional, activation)(flow) if depth else flow) @ layer.weight.T + layer.bias
    in_torch, slope, leaves = dense(inputs)[:, 0], torch.randn_like(flow), [inputs, *dense.parameters()]
    torch.testing.assert_close(in_torch, flow)
    expected = torch.autograd.grad(flow, leaves, slope)
    torch.testing.assert_close(torch.autograd.grad(in_torch, leaves, slope), expected, atol=1e-4, rtol=1e-4)
    for _ in range(2):  # gradients add
        found, backward = NumpyDense(dense, learning=True)(inputs.detach().numpy())
        np.testing.assert_allclose(found[:, 0], flow.detach(), atol=1e-5)
        backward(slope[:, None].numpy() / 2)
    torch.testing.assert_close(taken_gradients(dense), list(expected[1:]), atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("activation", ["tanh", "tanh by the other route", "relu", "elu", "silu"])
@pytest.mark.parametrize("widths", [(5, 3), (5, 7, 1), (5, 64, 64, 6, 3), (0, 4, 2)])
def test_fast_layers_are_torchs_on_batches_of_any_length(activation, widths, monkeypatch):
    activation, *other = activation.split()
    monkeypatch.setattr(activations, "OWN_TANH", not other)
    dense = Dense(widths, 1, activation, 1.0)
    for layer in dense.layers:
        layer.bias.detach().normal_()
    fast = NumpyDense(dense)
    for rows, scale in ((3, 1), (0, 1), (40, 1e-3), (1, 1), (3000, 3), (41, 1e4 if activation == "tanh" else 1)):
        inputs = scale * torch.randn(rows, widths[0])
        np.testing.assert_allclose(fast(inputs.numpy())[0], dense(inputs).detach(), atol=2e-5, rtol=1e-5)


def test_a_pass_starts_afresh_on_cleared_gradients_and_spares_frozen_parameters():
    dense = Dense((5, 7, 2), 1, "tanh", 1.0)
    dense.layers[0].bias.requires_grad_(False)
    forward = NumpyDense(dense, learning=True)
    for rows in (600, 9):
        inputs, slope = torch.randn(rows, 5), torch.randn(rows, 1, 2)
        forward(inputs.numpy())[1](slope.numpy())
        found = taken_gradients(dense)
        dense(inputs).backward(slope)
        torch.testing.assert_close(found, taken_gradients(dense), atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("error")
def test_tanh_saturates_without_a_warning(monkeypatch):
    monkeypatch.setattr(activations, "OWN_TANH", False)
    sums = np.tile(np.float32([-1e30, -44.3, 0, 43.9, 44.3, 1e30]), (100, 1))
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        assert (activations.IN_NUMPY["tanh"](sums.copy())[0] == np.sign(sums)).all()


FORMS = [
    (MultiBinary(2), lambda scores: [reference.Bernoulli(logits=scores[..., k]) for k in range(2)]),
    (Discrete(4), lambda scores: [reference.Categorical(logits=scores)]),
    (MultiDiscrete([2, 3]), lambda scores: [reference.Categorical(logits=part) for part in scores.split([2, 3], -1)]),
    (Box(-1, 1, (2,)), lambda scores: [reference.Normal(scores[..., k], scores[..., 2 + k].exp()) for k in range(2)]),
]
forms = pytest.mark.parametrize(("space", "parts"), FORMS, ids=["bernoulli", "categorical", "several", "gaussian"])


def torchs_terms(parts, old, new, raw):
    """ln π, the entropy and KL(old ‖ new), each [B, units]."""
    return (
        sum(part.log_prob(torch.from_numpy(raw[..., k])) for k, part in enumerate(parts(new))),
        sum(part.entropy() for part in parts(new)),
        sum(map(reference.kl_divergence, parts(old), parts(new))),
    )


@forms
def test_distributions_and_their_derivatives_are_torchs(space, parts):
    ours = distribution_of(Output(space))
    old, new = torch.randn(2, 50, 3, ours.width)
    before, scores = old.numpy(), new.numpy()
    raw = ours.draw(scores, np.random.default_rng(0))
    found = ours.log_probability(scores, ours.standard(raw)), ours.entropy(scores), ours.divergence(before, scores)
    for (value, slope), term in zip(found, torchs_terms(parts, old, new.requires_grad_(), raw), strict=True):
        assert value.dtype == slope.dtype == np.float32
        np.testing.assert_allclose(value, term.detach(), atol=1e-5, rtol=1e-5)
        np.testing.assert_allclose(slope, torch.autograd.grad(term.sum(), new)[0], atol=1e-5, rtol=1e-5)


@forms
def test_draws_follow_the_scores(space, parts):
    ours = distribution_of(Output(space))
    other, own = torch.randn(2, 1, 3, ours.width).numpy().repeat(4000, axis=1)
    raw = ours.draw(own, np.random.default_rng(0))

    def drawn_from(scores):  # the mean of −ln π over π's own draws is its entropy
        logs = ours.log_probability(scores, ours.standard(raw)).value
        return (np.abs(logs.mean(0) + ours.entropy(scores).value[0]) < 4 * stats.sem(logs)).all()

    assert drawn_from(own)
    assert not drawn_from(other)


@forms
@pytest.mark.parametrize(("model", "units"), [("mlp", 1), ("linear", 3), ({"hidden": [5]}, 3)], ids=str)
def test_the_policy_loss_has_the_gradient_of_ppos(space, parts, model, units):
    network = Network({"it": Coagent(["obs"], space, model=model, units=units), "act": Coagent([])}, "act")
    wiring = Wiring(network, Box(-1, 1, (3,)), Discrete(2))
    model = build_models(wiring, ModelOptions(normalize_observations=True))["it"]
    model.standardiser.add_samples(np.float32([[0, 1, 2], [2, 0, 1]]))
    inputs, credit, executed = torch.randn(200, 3), torch.randn(200, 1), torch.rand(200, units) < 0.7
    old = model(inputs).detach()
    raw = model.distribution.draw(old.numpy(), np.random.default_rng(0))
    rows = ModelBatch(np.arange(200), inputs.numpy(), executed.numpy(), credit.numpy(), raw)
    loss = PolicyLoss(model, rows, Objective(clip=0.2, entropy=0.1, kl=0.3), 200)
    directions = [torch.randn_like(parameter) for parameter in model.parameters()]
    for _ in range(100):  # until the clip holds for some rows, and not for others
        for parameter, direction in zip(model.parameters(), directions, strict=True):
            parameter.detach().add_(direction, alpha=0.005)
        log, entropy, divergence = torchs_terms(parts, old, model(inputs), raw)
        ratio = (log - torchs_terms(parts, old, old, raw)[0]).exp()
        if ((ratio - 1).abs() > 0.2).float().mean() > 0.4:
            break
    assert 0.2 < ((ratio - 1).abs() > 0.2).float().mean() < 0.8
    surrogate = torch.minimum(ratio * credit, ratio.clamp(0.8, 1.2) * credit)
    plain = (-surrogate - 0.1 * entropy + 0.3 * divergence)[executed]
    (plain.sum() / 200).backward()
    expected = taken_gradients(model)
    loss.backward(np.arange(200))
    torch.testing.assert_close(taken_gradients(model), expected)
    assert loss.report(np.random.default_rng(0))["total_loss"] == pytest.approx(plain.mean().item(), abs=1e-5)


@pytest.mark.parametrize("clip", [np.inf, 20.0])
def test_the_value_loss_has_the_gradient_of_the_squared_error(clip):
    wiring = Wiring(Network({"act": Coagent(["obs"])}, "act"), Box(-1, 1, (3,)), Discrete(2))
    model = ValueModel(wiring.critic_segments, 2, Model("mlp"), ModelOptions())
    model.body.layers[-1].weight.detach().normal_(std=0.1)
    inputs, targets, executed = torch.randn(200, 3), 3 + 5 * torch.randn(200, 2), torch.rand(200, 2) < 0.7
    loss = ValueLoss(
        model,
        ModelBatch(np.arange(200), inputs.numpy(), executed.numpy(), targets.numpy(), None),
        ValueObjective(0.5, clip),
        1,
    )
    values = model.centre + model.spread * model.body(inputs)[:, 0]
    np.testing.assert_allclose(model.predict(inputs.numpy()), values.detach(), atol=1e-5)
    (0.5 * (values - targets).square().clamp(max=clip)[executed].mean() / model.spread**2).backward()
    expected = taken_gradients(model)
    loss.backward(np.arange(200))
    torch.testing.assert_close(taken_gradients(model), expected)


def test_moments_merge_to_those_of_all_rows():
    rows, moments = 5 + 3 * torch.randn(100, 2, dtype=torch.float64), Moments(2)
    for part in rows.split([1, 0, 60, 39]):
        moments.add_samples(part.numpy())
    torch.testing.assert_close((moments.variance, moments.mean), torch.var_mean(rows, 0, correction=0))


@pytest.mark.parametrize("width", [0, 1, 3, 3000])
@pytest.mark.parametrize("rows", [0, 1, 7, 2100])
def test_inputs_of_any_size_are_standardised_as_torch_does(width, rows):
    wiring = Wiring(Network({"act": Coagent(["obs"], model="linear")}, "act"), Box(-9, 9, (width,)), Discrete(2))
    standardiser = build_models(wiring, ModelOptions(normalize_observations=True))["act"].standardiser
    rng = np.random.default_rng(0)
    standardiser.add_samples(rng.normal(0.3, 0.1, (9, width)))
    inputs = rng.standard_normal((rows, width), np.float32)  # some lie beyond the limits
    np.testing.assert_allclose(preparation(standardiser)(inputs), standardiser(torch.from_numpy(inputs)), atol=1e-5)
