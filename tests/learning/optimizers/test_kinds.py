"""Our short way to Adam's kernel, which is private to torch, against torch's own Adam."""

import copy

import pytest
import torch

from coagent_rllib.learning.optimizers.kinds import make_optimizer


@pytest.mark.parametrize("arguments", [{}, {"betas": (0.5, 0.9), "eps": 0.1}, {"weight_decay": 0.1}, {"amsgrad": True}])
def test_adam_takes_torchs_steps_through_restores_new_weights_new_rates_and_missing_gradients(arguments):
    torch.manual_seed(0)
    ours = [torch.nn.Parameter(torch.randn(shape)) for shape in ((5, 3), (5,))]
    theirs = copy.deepcopy(ours)
    optimizers = make_optimizer(ours, arguments), torch.optim.Adam(theirs, fused=True, **arguments)
    saved, hooked = [], []
    for step in range(12):
        gradients = [None if (step, index) in ((0, 0), (4, 1)) else torch.randn_like(p) for index, p in enumerate(ours)]
        for index, (parameters, optimizer) in enumerate(zip((ours, theirs), optimizers, strict=True)):
            if step == 3:
                saved.append(copy.deepcopy(optimizer.state_dict()))
            elif step == 7:
                optimizer.load_state_dict(saved[index])
            elif step == 9:
                parameters[1].data = 2 * parameters[1].data
            elif step == 11:
                optimizer.register_step_post_hook(lambda own, *_: hooked.append(own))
            optimizer.param_groups[0]["lr"] = 0.1 / (1 + step)
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = copy.deepcopy(gradient)
            optimizer.step()
        assert all(map(torch.equal, ours, theirs))
    assert hooked == list(optimizers)
