"""Our fast forms of a layer, a distribution and PPO's loss, against torch's plain ones."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from scipy import stats
from torch import distributions as reference

from coagent_rllib import Coagent, Network
from coagent_rllib.learning.batch import Rows
from coagent_rllib.learning.dense import Dense
from coagent_rllib.learning.distributions import distribution_of
from coagent_rllib.learning.losses import Objective, PolicyLoss
from coagent_rllib.learning.models import build_models
from coagent_rllib.learning.moments import Moments
from coagent_rllib.network.outputs import Output
from coagent_rllib.network.wiring import Wiring


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("activation", ["tanh", "relu", "elu", "silu"])
@pytest.mark.parametrize("widths", [(5, 3), (5, 7, 1), (5, 7, 6, 3), (0, 4, 2)])
def test_dense_layers_are_torchs(activation, widths):
    dense, inputs = Dense(widths, 1, activation, 1.0), (3 * torch.randn(20, widths[0])).requires_grad_()
    flow = inputs
    for depth, layer in enumerate(dense.layers):
        layer.bias.detach().normal_()
        flow = (getattr(torch.nn.functional, activation)(flow) if depth else flow) @ layer.weight.T + layer.bias
    found, slope, leaves = dense(inputs)[:, 0], torch.randn_like(flow), [inputs, *dense.parameters()]
    torch.testing.assert_close(found, flow)
    expected = torch.autograd.grad(flow, leaves, slope)
    torch.testing.assert_close(torch.autograd.grad(found, leaves, slope), expected, atol=1e-4, rtol=1e-4)
    np.testing.assert_allclose(dense.snapshot()(inputs.detach().numpy())[:, 0], flow.detach(), atol=1e-5)


FORMS = [
    (MultiBinary(2), lambda scores: [reference.Bernoulli(logits=scores[..., k]) for k in range(2)]),
    (Discrete(4), lambda scores: [reference.Categorical(logits=scores)]),
    (MultiDiscrete([2, 3]), lambda scores: [reference.Categorical(logits=part) for part in scores.split([2, 3], -1)]),
    (Box(-1, 1, (2,)), lambda scores: [reference.Normal(scores[..., k], scores[..., 2 + k].exp()) for k in range(2)]),
]


@pytest.mark.parametrize(("space", "parts"), FORMS, ids=["bernoulli", "categorical", "several", "gaussian"])
def test_distributions_are_torchs(space, parts):
    ours, rng = distribution_of(Output(space)), np.random.default_rng(0)
    old, new = torch.randn(2, 1, 3, ours.width).expand(2, 4000, 3, ours.width)
    raw = torch.from_numpy(ours.draw(new.numpy(), rng))
    logs = ours.log_probability(new, ours.standard(raw))
    torch.testing.assert_close(logs, sum(part.log_prob(raw[..., k]) for k, part in enumerate(parts(new))))
    torch.testing.assert_close(ours.entropy(new), sum(part.entropy() for part in parts(new)))
    torch.testing.assert_close(ours.divergence(old, new), sum(map(reference.kl_divergence, parts(old), parts(new))))

    def drawn_from(scores):  # the mean of −ln π over π's own draws is its entropy
        logs = ours.log_probability(scores, ours.standard(raw)).numpy()
        return (np.abs(logs.mean(0) + ours.entropy(scores)[0].numpy()) < 4 * stats.sem(logs)).all()

    assert drawn_from(new)
    assert not drawn_from(old)


def test_the_clipped_loss_has_the_gradient_of_ppos():
    (model,) = build_models(Wiring(Network({"act": Coagent(["obs"])}, "act"), Box(-1, 1, (3,)), Discrete(4))).values()
    inputs, outputs, credit = torch.randn(200, 3), torch.randint(4, (200,)), torch.randn(200)
    rows = Rows(
        np.arange(200), inputs.numpy(), np.ones((200, 1), bool), credit[:, None].numpy(), outputs.view(-1, 1, 1).numpy()
    )

    def logs():
        return model(inputs)[:, 0].log_softmax(-1)[torch.arange(200), outputs]

    loss, old = PolicyLoss(model, rows, Objective(clip=0.2), 200), logs().detach()
    model.body.layers[-1].weight.detach().normal_(std=0.1)
    ratio = (logs() - old).exp()
    assert 0.2 < ((ratio - 1).abs() > 0.2).float().mean() < 0.8
    plain = -torch.minimum(ratio * credit, ratio.clamp(0.8, 1.2) * credit).mean()
    leaves = list(model.parameters())
    torch.testing.assert_close(torch.autograd.grad(loss(torch.arange(200)), leaves), torch.autograd.grad(plain, leaves))


def test_moments_merge_to_those_of_all_rows():
    rows, moments = 5 + 3 * torch.randn(100, 2, dtype=torch.float64), Moments(2)
    for part in rows.split([1, 0, 60, 39]):
        moments.absorb(part)
    torch.testing.assert_close((moments.variance, moments.mean), torch.var_mean(rows, 0, correction=0))
