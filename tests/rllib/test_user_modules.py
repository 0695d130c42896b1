"""A user's RLModule as a coagent's model, and the models that `model_config` describes."""

import copy

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.core.distribution.torch.torch_distribution import TorchCategorical
from ray.rllib.core.models.torch.primitives import TorchCNN
from ray.rllib.core.rl_module.apis import SelfSupervisedLossAPI
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule
from ray.rllib.models.utils import get_activation_fn
from torch import nn

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.learning.models import ModelOptions, build_models
from coagent_rllib.learning.models.layers.decoding import decode
from coagent_rllib.network.layout.features import Encoder
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.model import ACTIVATIONS, Model
from coagent_rllib.parsing.spaces import leaves, reach, stack
from coagent_rllib.policy.export import export_onnx
from coagent_rllib.rllib.settings.models import model_options
from tests.configs import small, train_once, weights
from tests.engine.driving import logits_of
from tests.rllib.building import built, heard

PICTURE = Box(0, 255, (6, 8, 3), np.uint8)
SCENE = Dict(image=PICTURE, gear=Discrete(3, start=1), speed=Box(-1, 1, (2,)))
VECTOR = Box(-1, 1, (4,))


def alone(model, **more):
    return Network({"act": Coagent(["obs"], model=model, **more)}, action="act")


def model_of(model, space, options=None):
    torch.manual_seed(0)
    return build_models(Wiring(alone(model), space, Discrete(2)), options)["act"]


def options_of(**model_config):
    return model_options(small().rl_module(model_config=model_config))


def sample(space, rows=5):
    """Values of the space, and their columns."""
    space, encoder = copy.deepcopy(space), Encoder(space)
    space.seed(1)
    batch, columns = stack(space, [space.sample() for _ in range(rows)]), np.zeros((rows, encoder.width), np.float32)
    encoder.write(columns, batch)
    return batch, torch.from_numpy(columns)


def exported_probability(policy, folder, observation):
    ports = export_onnx(policy, folder / "policy.onnx")["inputs"]
    feed = {name: np.zeros((1, *port["shape"][1:]), port["dtype"]) for name, port in ports.items()}
    for path, _ in leaves(policy.wiring.observation_space):
        feed[".".join(("observation", *path))][:] = reach(observation, path)
    session = onnxruntime.InferenceSession(folder / "policy.onnx")
    (name,) = (port.name for port in session.get_outputs() if "probabilities" in port.name)
    return session.run([name], feed)[0].ravel()[1]


class Scene(gym.Env):
    action_space = Discrete(2)

    def __init__(self, config):
        self.observation_space = copy.deepcopy(config["space"])

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), float(action), bool(action), False, {}


class Eyes(TorchRLModule):
    def setup(self):
        height, width, depth = self.observation_space["image"].shape
        self.convolution = nn.Conv2d(depth, 2, (height, width))
        self.gears = nn.Embedding(4, 2)

    def _forward(self, batch, **kwargs):
        image, gear, speed = (batch["obs"][key] for key in ("image", "gear", "speed"))
        seen = self.convolution(image.permute(0, 3, 1, 2).float() / 255).flatten(1)
        return {"action_dist_inputs": seen + self.gears(gear) + speed}


class Flat(TorchRLModule):
    def setup(self):
        self.layers = nn.Sequential(nn.Linear(self.observation_space.shape[0], 16), nn.Dropout(0.5), nn.Linear(16, 2))

    def _forward(self, batch, **kwargs):
        return {"action_dist_inputs": self.layers(batch["obs"])}


class Either(TorchRLModule):
    def setup(self):
        self.layer = nn.Linear(gym.spaces.flatdim(self.observation_space), 2)

    def _forward(self, batch, **kwargs):
        return {"action_dist_inputs": self.layer(batch["obs"].float().flatten(1))}


def test_decoding_undoes_the_encoding_of_every_space():
    parts = (SCENE, MultiBinary((2, 2)), MultiDiscrete([3, 2], start=[-1, 5]), Discrete(2), Box(0, 9, (3,), np.uint8))
    space = Tuple((*parts, Box(0, 5, (5, 5, 2), np.uint8), Box(-9, 9, (), np.int32), Box(0, 1, (2, 3), np.float64)))
    batch, columns = sample(space)
    decoded = decode(columns, space, Encoder(space).segments)
    for path, leaf in leaves(space):
        found = reach(decoded, path).numpy()
        assert found.dtype == (np.float32 if leaf.dtype.kind == "f" else leaf.dtype)
        assert np.array_equal(found, reach(batch, path).astype(found.dtype))


@pytest.mark.slow
def test_a_module_gets_its_input_in_its_own_space_from_training_to_export(sampler, tmp_path):
    network = alone(Eyes)
    with built(small(Scene, network, sampler, env_config={"space": SCENE}, normalize_observations=True)) as algorithm:
        assert train_once(algorithm)[0]["act"].any()
        CoagentPolicy.from_algorithm(algorithm).save(tmp_path)
    policy, (batch, columns) = CoagentPolicy.load(tmp_path, network=network), sample(SCENE, 1)
    model, given = policy.models["act"], {key: torch.from_numpy(value) for key, value in batch.items()}
    given["speed"] = model.standardiser(columns)[:, -2:]  # and whole numbers stay as they are
    probability = model.body[0].module.forward_train({"obs": given})["action_dist_inputs"].softmax(1)[0, 1].item()
    assert model(columns).sigmoid().item() == pytest.approx(probability, abs=1e-5)
    if sampler == "vector":
        assert exported_probability(policy, tmp_path, batch) == pytest.approx(probability, abs=1e-4)


@pytest.mark.parametrize("space", [VECTOR, PICTURE, SCENE, Discrete(5)], ids=["vector", "picture", "dict", "discrete"])
def test_a_module_for_the_flat_vector_keeps_it_and_runs_without_dropout(space):
    with heard() as said:
        model, columns = model_of(Flat, space), sample(space)[1]
    torch.manual_seed(0)
    by_hand = Flat(observation_space=Box(-np.inf, np.inf, columns.shape[1:]), action_space=Discrete(2)).eval()
    assert list(model.state_dict()) == [f"body.0.module.{key}" for key in by_hand.state_dict()]
    for each in (model, copy.deepcopy(model).train()):
        assert torch.equal(each.body(columns)[:, 0], by_hand.layers(columns))
    assert not said


def test_a_module_that_works_both_ways_gets_the_flat_vector_until_it_says_otherwise():
    batch, columns = sample(PICTURE)
    with pytest.warns(CoagentWarning, match="'input': 'space'"):
        unsaid = model_of(Either, PICTURE)
    with heard() as said:
        flat, own = (model_of({"module": Either, "input": form}, PICTURE) for form in ("flat", "space"))
        model_of(Either, Box(0, 1, (5, 5, 1)))  # where both give the same
    assert not said
    assert torch.equal(unsaid(columns), flat(columns))
    assert torch.equal(own.body(columns)[:, 0], own.body[0].module.layer(torch.tensor(batch).float().flatten(1)))
    network = alone({"module": Either, "input": "space"})
    assert Network.from_dict(network.to_dict()).coagents["act"].model.input == "space"


def test_rllibs_own_module_and_a_plain_torch_one_get_an_image():
    spec = RLModuleSpec(DefaultPPOTorchRLModule, model_config={"conv_filters": [[4, 3, 2]]}, inference_only=True)
    space = Box(0, 1, (2, 5, 5))
    plain = nn.Sequential(nn.Conv2d(2, 2, 5), nn.Flatten())
    for model in (model_of({"module": spec, "input": "space"}, space), model_of(plain, space)):
        assert any(isinstance(module, nn.Conv2d) for module in model.modules())
        assert model(sample(space)[1]).shape == (5, 1, 1)


def test_a_module_that_fits_neither_form_is_told_of_both():
    with pytest.raises(CoagentError, match=r"must map \[B, 144\].*Or else.*a batch of Box"):
        model_of(Eyes, PICTURE)
    network = Network({"act": Coagent(["obs", "act@prev"], model={"module": Flat, "input": "space"})}, "act")
    with pytest.raises(CoagentError, match="one input alone"):
        build_models(Wiring(network, VECTOR, Discrete(2)))


@pytest.mark.contract
def test_a_spec_starts_from_its_saved_weights_and_a_checkpoint_outlives_them(sampler, tmp_path):
    saved = Flat(observation_space=VECTOR, action_space=Discrete(2), model_config={})
    saved.save_to_path(tmp_path / "module")
    expected = torch.cat([parameter.detach().ravel() for parameter in saved.parameters()]).numpy()
    config = small(network=alone(RLModuleSpec(Flat, load_state_path=str(tmp_path / "module"))), sampler=sampler)
    with heard() as said, built(config) as algorithm:
        assert np.array_equal(weights(algorithm)["act"], expected)
        assert algorithm.train()["learners"]["__all_modules__"]["num_env_steps_dropped"] == 0
        checkpoint, after = algorithm.save_to_path(tmp_path / "checkpoint"), weights(algorithm)["act"]
    assert not said
    (tmp_path / "module").rename(tmp_path / "moved")
    with heard() as said, built(config) as algorithm:
        algorithm.restore_from_path(checkpoint)
        assert np.array_equal(weights(algorithm)["act"], after)
    assert ["gave 'act' no weights" in text for text in said] == [True]
    other = small(network=alone(RLModuleSpec(Either, load_state_path=str(tmp_path / "moved"))))
    with pytest.warns(CoagentWarning, match="lacks .*layer.weight"):
        other.build_algo().stop()


class OwnDistribution(Flat):
    def get_train_action_dist_cls(self):
        return type("Tempered", (TorchCategorical,), {"__module__": __name__})


class OwnExploration(Flat):
    def _forward_exploration(self, batch, **kwargs):
        return {"action_dist_inputs": 2 * self.layers(batch["obs"])}


class OwnLoss(Flat, SelfSupervisedLossAPI):
    def compute_self_supervised_loss(self, **kwargs):
        return torch.zeros(())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (OwnDistribution, "Tempered"),
        (OwnExploration, "only forward_exploration"),
        (OwnLoss, "compute_self_supervised_loss"),
        (RLModuleSpec(Flat, model_config={"conv_filters": [[4, 3, 1]]}), "conv_filters"),
        (RLModuleSpec(Flat, action_space=Discrete(7)), "action_space"),
        (RLModuleSpec(DefaultPPOTorchRLModule, model_config={"fcnet_hiddens": [8]}), None),
    ],
)
@pytest.mark.contract
def test_parts_of_a_module_that_have_no_effect_are_warned_of(model, message):
    with heard() as said, built(small(network=alone(model))):
        pass
    assert [message in text for text in said] == ([True] if message else [])


def test_every_activation_is_rllibs_in_torch_and_in_numpy():
    inputs = 3 * sample(VECTOR, 30)[1]
    for name in (*ACTIVATIONS, "swish", None, nn.LeakyReLU):
        network = Network({"many": Coagent(["obs"], 2, units=2), "act": Coagent(["obs"])}, "act")
        options = options_of(fcnet_hiddens=[5], fcnet_activation=name, head_fcnet_hiddens=[3])
        kind = get_activation_fn(name, "torch") or nn.Identity
        activate = kind(dim=1) if kind is nn.Softmax else kind()
        for model in build_models(Wiring(network, VECTOR, Discrete(2)), options).values():
            first, head, last = (
                [part.chunk(model.body.units)[-1] for part in (x.weight, x.bias)] for x in model.body.layers
            )
            expected = nn.functional.linear(activate(nn.functional.linear(inputs, *first)), *head).relu()
            expected = 100 * nn.functional.linear(expected, *last)
            logits, backward = model.numpy_pass(learning=True)(inputs.numpy())
            one_row = logits_of(model, one_row=True, inputs=inputs[:1].numpy())
            for found in (model(inputs).detach().numpy(), logits, one_row):
                np.testing.assert_allclose(100 * found[:, -1], expected.detach()[: len(found)], atol=1e-4)
            weight, gradient = model.body.layers[0].weight, np.zeros_like(logits)
            gradient[:, -1] = 100
            backward(gradient)
            np.testing.assert_allclose(weight.grad, torch.autograd.grad(expected.sum(), weight)[0], atol=1e-3)


@pytest.mark.parametrize("name", ["linear", "gelu"])
def test_a_new_activation_is_stored_and_exported(name, tmp_path):
    wiring = Wiring(alone({"hidden": [5, 4], "activation": name}), VECTOR, Discrete(2))
    models, (batch, columns) = build_models(wiring), sample(VECTOR, 1)
    models["act"].body.layers[-1].weight.data *= 50
    CoagentPolicy(wiring, models).save(tmp_path)
    found = exported_probability(CoagentPolicy.load(tmp_path), tmp_path, batch)
    assert found == pytest.approx(models["act"](columns).sigmoid().item(), abs=1e-4)


def test_rllibs_cartpole_example_learns():
    given = DefaultModelConfig(fcnet_hiddens=[32], fcnet_activation="linear", vf_share_layers=False)
    config = small(network=alone("mlp"), train_batch_size_per_learner=1024, minibatch_size=128, lr=0.01)
    with built(config.rl_module(model_config=given)) as algorithm:
        returns = [algorithm.train()["env_runners"]["episode_return_mean"] for _ in range(6)]
    assert returns[-1] > 1.5 * returns[0]


@pytest.mark.parametrize("shape", [(9, 12, 3), (4, 4, 6)])
def test_conv_filters_compute_what_rllibs_do(shape):
    filters, space = [[4, [3, 2], 2], [5, 2, 1, "valid"], [3, 1, [2, 1], "same"]], Box(-1, 1, shape)
    ours = model_of("mlp", space, options_of(conv_filters=filters, conv_activation="elu")).body[0][0]
    theirs = TorchCNN(input_dims=shape, cnn_filter_specifiers=filters, cnn_activation="elu")
    for mine, other in zip(ours.parameters(), theirs.parameters(), strict=True):
        other.data.copy_(mine)
    batch, columns = sample(space)
    torch.testing.assert_close(ours(columns), theirs(torch.from_numpy(batch)).permute(0, 3, 1, 2).flatten(1))


def test_conv_filters_and_initializers_reach_policies_and_critic(sampler):
    given = {"conv_filters": [[7, 3, 2]], "fcnet_hiddens": [8], "fcnet_bias_initializer": nn.init.ones_}
    given |= {"conv_kernel_initializer": "constant_", "conv_kernel_initializer_kwargs": {"val": 0.25}}
    config = small(Scene, alone("mlp"), sampler, env_config={"space": SCENE}).rl_module(model_config=given)
    with built(config) as algorithm:
        for module in algorithm.get_weights().values():
            assert [(a.shape[0], a.min(), a.max()) for a in module.values() if a.ndim == 4] == [(7, 0.25, 0.25)]
            assert [a.tolist() for a in module.values() if a.shape == (8,)] == [[1] * 8]
        assert train_once(algorithm)[0]["act"].any()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"conv_filters": [[4, 3]]}, "channels, kernel, stride"),
        ({"conv_filters": [[4, 7, 1, "valid"]]}, "smaller kernel"),
        ({"conv_kernel_initializer": "xavier_unifrom"}, "xavier_uniform_"),
        ({"conv_bias_initializer": "xavier_uniform_"}, "conv_bias_initializer failed"),
        ({"fcnet_activation": "rellu"}, "relu"),
        ({"post_fcnet_hiddens": [8]}, "head_fcnet_hiddens"),
    ],
)
def test_a_bad_model_setting_says_what_to_do(given, message):
    with pytest.raises(CoagentError, match=message):
        model_of("mlp", PICTURE, options_of(**given))


def test_settings_that_no_model_follows_are_warned_of():
    with pytest.warns(CoagentWarning, match="conv_filters has no effect"):
        small().rl_module(model_config={"conv_filters": [[4, 3, 1]]}).build_algo().stop()
    with pytest.warns(CoagentWarning, match="initial_log_std has no effect"):
        small("Pendulum-v1", alone(Flat), initial_log_std=-1).build_algo().stop()


def test_pickles_of_an_earlier_release_lack_the_new_fields():
    options, model = object.__new__(ModelOptions), object.__new__(Model)
    vars(options).update(hidden=(4,), activation="tanh", normalize_observations=False)
    vars(model).update(kind="custom", custom=Flat)
    assert model_of("mlp", PICTURE, options)(sample(PICTURE)[1]).shape == (5, 1, 1)
    assert model.to_data() is Flat
