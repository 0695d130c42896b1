"""The fast forms of the cells against torch's autograd, and how rows become sequences."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from coagent_rllib import Coagent, CoagentError, Network
from coagent_rllib.learning.models import ModelOptions, build_models
from coagent_rllib.learning.models.multiply_adds import multiply_adds
from coagent_rllib.learning.models.numpy.passes import Layout, through_torch
from coagent_rllib.learning.update.sequences import Sequences, first_rows
from coagent_rllib.network.layout.wiring import Wiring


def model_of(model, action_space=None, options=None, **settings):
    act = Coagent(["obs", "option"], model=model, **settings)
    network = Network({"option": Coagent(["obs"], 2), "act": act}, "act")
    torch.manual_seed(0)
    return build_models(Wiring(network, Box(-1, 1, (3,)), action_space or Discrete(3)), options)["act"]


@pytest.mark.parametrize("kind", ["gru", "lstm"])
@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ({"hidden": []}, {}),
        ({"hidden": [5, 4], "activation": "relu", "heads": "option"}, {"mask": {"info": "legal"}}),
        ({}, {"action_space": Box(-1, 1, (2,)), "options": ModelOptions(head_hidden=(3,))}),
    ],
)
def test_the_fast_form_gives_the_logits_and_the_gradient_of_autograd(kind, model, settings):
    model, rng = model_of({"kind": kind, "cell": 6, **model}, **settings), np.random.default_rng(0)
    assert model.body.runs_in_numpy
    layout, width = Layout([30, 30, 7, 2, 1]), model.blueprint.width
    rows = rng.normal(size=(70, model.blueprint.row_width)).astype(np.float32)
    rows[:, width - 1] = np.sign(rows[:, width - 1])
    rows[:, width : width + model.blueprint.mask_width] = 1
    passes, found = (model.numpy_pass(learning=True), through_torch(model._of_prepared, "cpu", True)), []
    for parameter in model.parameters():  # a pass must see steps that are made in place
        parameter.data += torch.randn_like(parameter) / 3
    for forward in passes:
        logits, backward = forward(rows.copy(), layout)
        backward(np.cos(np.arange(logits.size, dtype=np.float32)).reshape(logits.shape))
        found.append([logits, *(parameter.grad.numpy().copy() for parameter in model.parameters())])
        model.zero_grad()
    for fast, reference in zip(*found, strict=True):
        np.testing.assert_allclose(fast, reference, atol=1e-4, rtol=1e-3)
    inputs, state = np.split(rows, [width + model.blueprint.mask_width], axis=1)
    expected = model.step(torch.from_numpy(inputs), torch.from_numpy(state[:, None]))
    for fast, reference in zip(model.sampling_step()(inputs, state[:, None]), expected, strict=True):
        np.testing.assert_allclose(fast, reference.detach(), atol=1e-4)


def test_the_sizes_are_those_given_and_a_prior_holds_at_first():
    assert sum(p.numel() for p in model_of("gru").parameters()) == 5 * 64 + 65 * 192 + 64 * 192 + 65 * 3
    assert multiply_adds(model_of({"kind": "gru", "heads": "option"})) == 4 * 64 + 2 * 64 * 192 + 64 * 3
    model = model_of({"kind": "lstm", "cell": 5, "prior": [0.7, 0.2, 0.1]})
    assert model.blueprint.initial_state(2).shape == (2, 1, 10)
    np.testing.assert_allclose(model(torch.randn(1, 14)).softmax(-1).detach().ravel(), [0.7, 0.2, 0.1], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "message"),
    [({"kind": "gru", "cell": 0}, "'act'.*cell"), ({"cell": 8}, "mlp model has no key 'cell'"), ("lsmt", "'lstm'")],
)
def test_a_wrong_setting_is_named(model, message):
    with pytest.raises(CoagentError, match=message):
        model_of(model)


def test_a_sequence_is_a_run_of_one_episodes_executions():
    ends = np.array([[0, 0], [0, 0], [0, 1], [0, 0], [0, 0], [1, 1]], bool)
    executed = np.array([[1, 1], [0, 1], [1, 1], [1, 0], [0, 1], [1, 1]], bool)
    rollout, positions = SimpleNamespace(ends=ends, valid=np.ones_like(ends)), np.flatnonzero(executed)
    first = first_rows(rollout, positions, 3)
    begins = dict(zip(positions.tolist(), positions[first].tolist(), strict=True))
    assert begins == {0: 0, 4: 0, 6: 0, 10: 10, 1: 1, 3: 1, 5: 1, 9: 9, 11: 9}
    sequences = Sequences(first, np.ones((9, 1), bool), 1)
    (part,) = sequences.parts()
    assert (positions[part].tolist(), sequences.layout(part).counts) == ([0, 1, 9, 10, 4, 3, 11, 6, 5], [4, 3, 2])


def test_a_large_batch_is_split_between_sequences():
    first = np.arange(7000) % 100 + np.arange(7000) // 700 * 700
    parts = Sequences(first, np.ones((7000, 1), bool), 1).parts()
    assert sorted(np.concatenate(parts)) == list(range(7000))
    assert max(map(len, parts)) < 1100
    assert {count for part in parts for count in np.unique(first[part], return_counts=True)[1]} == {7}
