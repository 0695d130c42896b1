import numpy as np
import pytest
import torch

from coagent_rllib import CoagentError
from coagent_rllib.learning.optimizers.kinds import make_optimizer


def fitted(settings, steps):
    """Fits a layer to inputs that are strongly correlated. Returns the layer and its error."""
    torch.manual_seed(0)
    inputs = torch.randn(256, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8)).Q
    targets = inputs @ torch.randn(8, 3) + 1
    layer = torch.nn.Linear(8, 3)
    optimizer = make_optimizer(list(layer.parameters()), settings)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / steps)
        optimizer.zero_grad()
        rows = torch.randint(256, (8,))
        (layer(inputs[rows]) - targets[rows] + 0.01 * torch.randn(8, 3)).square().mean().backward()
        optimizer.step()
    return layer, (layer(inputs) - targets).square().mean().item()


def test_without_a_rotation_it_is_adam():
    ours, _ = fitted({"type": "soap", "max_precond_dim": 0}, 60)
    adam, _ = fitted({"betas": [0.9, 0.99]}, 60)
    for own, theirs in zip(ours.parameters(), adam.parameters(), strict=True):
        np.testing.assert_allclose(own.detach(), theirs.detach(), atol=1e-4)


def test_it_fits_correlated_inputs_where_adam_creeps():
    assert fitted({"type": "soap", "precondition_frequency": 10}, 1500)[1] < fitted({"betas": [0.9, 0.99]}, 1500)[1] / 3


def test_what_is_no_layer_takes_a_share_of_the_rate_and_what_has_no_gradient_stays():
    spread, scalar, unused = (torch.nn.Parameter(torch.zeros(shape)) for shape in ((1, 3), (), (3, 3)))
    optimizer = make_optimizer([spread, scalar, unused], {"type": "soap", "vector_lr_scale": 0.25})
    (spread.sum() + scalar).backward()
    optimizer.step()
    np.testing.assert_allclose([*spread.detach()[0], scalar.item()], -0.25e-3, rtol=1e-5)
    assert not unused.any()


@pytest.mark.parametrize("wrong", [{"precondition_frequency": 0}, {"betas": [0.9, 1]}, {"amsgrad": True}])
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(CoagentError, match=next(iter(wrong))):
        make_optimizer([torch.nn.Parameter(torch.zeros(2))], {"type": "soap", **wrong})
