"""The exported model, in onnxruntime, against `Stepper` and the torch models, given the same random numbers."""

import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from torch import nn

from coagent_rllib import CoagentError, CoagentPolicy, Network, View, architectures
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.learning.models import ModelOptions, build_models
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing.spaces import leaves, reach, stack
from coagent_rllib.policy.connectors import Connectors, Piece
from coagent_rllib.policy.export import export_onnx
from coagent_rllib.policy.filters import Filter, Filters
from tests import networks

VECTOR = Box(-3, 3, (4,))


def policy_of(network, observation_space=VECTOR, action_space=None, normalize=False):
    """With weights far enough from their start that every input matters."""
    wiring = Wiring(network, observation_space, action_space or Discrete(3))
    torch.manual_seed(0)
    models = build_models(wiring, ModelOptions((8, 6), normalize_observations=normalize))
    for model in models.values():
        for parameter in model.parameters():
            parameter.data += torch.randn_like(parameter) * 0.7 / parameter[0].numel() ** 0.5
        if model.standardiser:
            model.standardiser.add_samples(0.5 + 0.2 * torch.randn(50, model.blueprint.width).numpy())
    return CoagentPolicy(wiring, models)


class Exported:
    def __init__(self, policy, folder):
        self.description = export_onnx(policy, folder / "policy.onnx")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(folder / "policy.onnx", options)

    def zeros(self, size):
        return {name: np.zeros((size, *x["shape"][1:]), x["dtype"]) for name, x in self.description["inputs"].items()}

    def __call__(self, feed):
        results = dict(zip(self.description["outputs"], self.session.run(None, feed), strict=True))
        for name, port in self.description["outputs"].items():
            assert (results[name].dtype, list(results[name].shape[1:])) == (port["dtype"], port["shape"][1:])
        return results


class Replay:
    """Stands in for a Stepper's generator, and gives these arrays in turn."""

    def __init__(self, *arrays):
        self._arrays = iter(arrays)

    def random(self, shape, dtype=None):
        return next(self._arrays).reshape(shape)


class Turn:
    """Stands in for the generator on one turn, where a rule draws for all and a latency for those that start."""

    def __init__(self, stepper, name, for_rule, for_latency):
        self._executed, self._for_rule, self._for_latency = stepper.executed[name], for_rule, for_latency

    def random(self, shape, dtype=None):
        return self._for_latency[self._executed] if isinstance(shape, int) else self._for_rule.reshape(shape)


def chances_of(model, scores):
    """[B, units, values] for each component, from the distribution that training scores with."""
    output, distribution = model.blueprint.output, model.distribution
    components = []
    for component, size in enumerate(output.sizes):
        raw = np.stack([distribution.draw(scores.numpy(), None)] * size)  # the other components must be legal
        raw[..., component] = np.arange(size)[:, None, None]
        logs = [distribution.log_probability(scores.numpy(), distribution.standard(x)).value for x in raw]
        components.append(softmax(np.stack(logs, -1), axis=-1))
    return components


def choose(model, inputs, uniform):
    """What export_onnx's docstring says that the model does with its noise."""
    with torch.no_grad():
        scores = model(torch.as_tensor(inputs))
    if model.blueprint.output.sizes:
        parts = chances_of(model, scores)
        drawn = [(part.cumsum(-1) <= uniform[..., [index]]).sum(-1) for index, part in enumerate(parts)]
        return np.stack(drawn, -1), {"probabilities": np.concatenate(parts, -1)}
    mean = model.distribution.draw(scores.numpy(), None)
    std = model.distribution.radius * scores.chunk(2, -1)[1].exp().numpy()
    radius, angle = np.split(uniform, 2, -1)
    return mean + std * np.sqrt(-2 * np.log1p(-radius)) * np.cos(2 * np.pi * angle), {"mean": mean, "std": std}


def assert_close(found, expected):
    np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=2e-4, rtol=2e-4)


def random_infos(feed, rng):
    """Fills the inputs `info.KEY` and `info.KEY.KEY`. Any two neighbours in a mask have a legal one between them."""
    info = {}
    for name in [name for name in feed if name.startswith("info.")]:
        drawn = rng.random(feed[name].shape) < 0.5
        if feed[name].dtype != bool:
            drawn |= np.arange(drawn.shape[-1]) % 2 == rng.integers(2, size=(*drawn.shape[:-1], 1))
        feed[name][:] = drawn
        _, *outer, key = name.split(".")
        (info.setdefault(outer[0], {}) if outer else info)[key] = feed[name]
    return info


def assert_same_episodes(policy, folder, size=5, steps=9):
    wiring, substeps = policy.wiring, policy.network.substeps
    exported, rng = Exported(policy, folder), np.random.default_rng(0)
    stepper, feed = Stepper(wiring, size, rng), exported.zeros(size)
    wiring.observation_space.seed(0)

    def noise(name, purpose):
        return feed["noise"][:, slice(*exported.description["noise"][name].get(purpose, (0, 0)))]

    for step in range(steps):
        feed["noise"] = rng.random(feed["noise"].shape, np.float32)
        fresh = np.arange(size) % 2 == 0 if step == 5 else np.full(size, step == 0)
        feed["step"][fresh] = 0
        starts = [noise(name, "initial") for name in wiring.nodes if f"{name}@prev" in wiring.places]
        stepper.rng = Replay(*(numbers[fresh] for numbers in starts if numbers.size))
        stepper.restart(fresh)

        observation = stack(wiring.observation_space, [wiring.observation_space.sample() for _ in range(size)])
        if isinstance(observation, dict) and "legal" in observation:
            for part in observation["legal"] if isinstance(observation["legal"], tuple) else [observation["legal"]]:
                part[:, 0] |= ~part.any(axis=1)
        for path, leaf in leaves(wiring.observation_space):
            if not isinstance(leaf, Text):
                feed[".".join(["observation", *map(str, path)])] = reach(observation, path)
        if policy.network.action_mask:
            values = np.arange(wiring.action_space.n)
            feed["action_mask"] = (rng.random((size, 1)) * len(values) // 1 != values).astype(np.int8)
        if "reward" in feed:
            feed["reward"] = rng.normal(size=size).astype(np.float32)
            stepper.earn(np.where(fresh, 0, feed["reward"]))
        stepper.observe(observation, feed | random_infos(feed, rng))
        results = exported(feed)

        for substep in range(substeps):
            for name, node in wiring.nodes.items():
                stepper.rng = Turn(
                    stepper,
                    name,
                    *(noise(name, key).reshape(size, substeps, -1)[:, substep] for key in ("execute", "latency")),
                )
                stepper.start(node)
                executed = stepper.executed[name]
                uniform = noise(name, "output").reshape(size, substeps, node.units, -1)[:, substep]
                model, state = policy.models[node.policy], stepper.model_state[name]
                raw, reports = choose(model, stepper.board[:, node.row], uniform)
                if state.size:
                    after = model.sampling_step()(stepper.inputs(node), state)[1]
                    stepper.remember(node, np.where(executed[..., None], after, state))
                stepper.deliver(node, np.where(executed[..., None], raw, stepper.held[name]))
                reports |= {"delivered": stepper.delivered[name]} if name in wiring.delayed else {}
                for kind, expected in {"executed": executed, **reports}.items():
                    assert_close(results[f"{kind}.{name}"].reshape(size, substeps, -1)[:, substep], expected)
            shown = {name: held.copy() for name, held in stepper.held.items()}
            stepper.advance()
        for name, held in shown.items():
            assert_close(results[f"next_held.{name}"], held)
        for node in wiring.recurrent:
            assert_close(results[f"next_state.{node.name}"], stepper.model_state[node.name])
        assert results["next_step"].tolist() == stepper.step.tolist()
        for path, _ in leaves(wiring.action_space):
            found, expected = results[".".join(["action", *map(str, path)])], reach(stepper.action(), path)
            assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
            assert_close(found, expected)
        feed |= {name.removeprefix("next_"): value for name, value in results.items() if name.startswith("next_")}


@pytest.mark.slow
def test_latencies_step_as_the_policy_does(tmp_path):
    coagents = {
        "gate": {"inputs": ["obs"], "output": 2, "units": 2, "latency": {"low": 0, "high": 4}, "concurrency": 3},
        "plan": {"inputs": ["obs", "plan@prev"], "output": Box(-1, 1, (2,)), "units": 2, "execute": {"when": "gate"}},
        "act": {"inputs": ["plan", "gate@prev"], "latency": 2, "idle": 1, "model": {"kind": "gru", "cell": 4}},
    }
    coagents["plan"] |= {"latency": 3, "concurrency": 2}
    assert_same_episodes(policy_of(Network(coagents, "act")), tmp_path, size=8, steps=24)


def flat(**settings):
    return Network({"act": {"inputs": ["obs"], **settings}}, "act")


def nested():
    observation = Dict(
        cell=Discrete(5, start=-2),
        mission=Text(4),
        pair=Tuple([MultiBinary(3), Box(-1, 1, (2, 2), np.float64), Discrete(2)]),
        dials=MultiDiscrete([3, 2, 4], start=[1, 0, -1]),
        grey=Box(0, 255, (2, 3), np.uint8),
    )
    views = {
        "cell": {"key": "cell"},
        "pair": {"key": "pair", "indices": [1, 0, -1]},
        "dials": {"key": "dials", "indices": [2, 0]},
        "grey": {"key": "grey"},
        "pixel": {"key": "grey", "indices": [-1]},
    }
    coagents = {
        "goal": {"inputs": ["pair", "goal@prev"], "output": Box(-0.5, 1, (2,)), "execute": 0.6, "initial": [0.2, 0.4]},
        "blind": {"output": MultiDiscrete([2, 4]), "model": "linear", "execute": {"every": 3, "offset": 2}},
        "push": {"inputs": ["goal", "grey", "pixel"], "model": {"activation": "silu"}},
        "turn": {"inputs": ["blind", "cell"], "model": "tabular"},
        "flags": {"inputs": ["dials", "push@prev"], "model": {"activation": "elu"}},
    }
    action = Dict(arm=Tuple([Box(-0.3, 0.1, (2, 1), np.float64), Discrete(3, start=5)]), flags=MultiBinary(2))
    network = Network(coagents, {"arm": ["push", "turn"], "flags": "flags"}, views, substeps=2)
    return policy_of(network, observation, action)


def populations():
    coagents = {
        "gate": {"inputs": ["obs"], "output": 3, "units": 4, "execute": 0.7, "model": {"activation": "relu"}},
        "cell": {"inputs": ["obs", "cell@prev"], "output": Box(-1, 1, (2,)), "units": 4, "execute": {"when": "gate"}},
        "act": {"inputs": ["cell", "gate"], "units": 2},
    }
    return policy_of(Network(coagents, "act"), action_space=MultiDiscrete([3, 3]))


def signalled():
    """Signals in a Tuple and inside an array, and one that a population shares with a single coagent."""
    observation = Dict(legal=Tuple([MultiBinary(2), MultiBinary(3)]), due=MultiBinary([2, 3]), speed=VECTOR)
    coagents = {
        "cells": {"output": 4, "units": 3, "execute": {"flag": {"key": ["due", 1]}}, "mask": {"info": "free"}},
        "one": {"inputs": ["obs"], "output": 4, "execute": {"flag": {"key": ["due", 0, 2]}}, "mask": {"info": "free"}},
        "act": {"inputs": ["cells", "one"], "execute": 0.5, "mask": {"key": "legal"}},
    }
    return policy_of(Network(coagents, "act", substeps=2), observation, MultiDiscrete([2, 3]), normalize=True)


class Residual(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.inner = nn.Sequential(nn.Linear(inputs, inputs), nn.LayerNorm(inputs), nn.GELU(), nn.Dropout())
        self.last = nn.Linear(inputs, outputs)

    def forward(self, inputs):
        return self.last(inputs + self.inner(inputs))


class Branching(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs if inputs.sum() > 0 else -inputs)


def recurrent():
    cells = {"inputs": ["obs"], "output": 2, "units": 2, "execute": 0.5, "model": {"kind": "gru", "cell": 3}}
    act = {"inputs": ["obs", "cells", "reward@last"], "execute": {"every": 3}}
    act["model"] = {"kind": "lstm", "cell": 4, "heads": "cells"}
    return policy_of(Network({"cells": cells, "act": act}, "act", substeps=2), normalize=True)


def stateful_module():
    from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
    from ray.rllib.core.rl_module.rl_module import RLModuleSpec

    settings = {"use_lstm": True, "lstm_cell_size": 3, "fcnet_hiddens": [4], "vf_share_layers": True}
    return policy_of(flat(model=RLModuleSpec(DefaultPPOTorchRLModule, model_config=settings), execute=0.5))


CASES = {
    "recurrent": recurrent,
    "a stateful RLModule": stateful_module,
    "option-critic, normalised": lambda: policy_of(architectures.option_critic(), normalize=True),
    "hierarchy": lambda: policy_of(architectures.hierarchical_option_critic((2, 3, 2), model="linear")),
    "heads": lambda: policy_of(
        architectures.hierarchical_option_critic((2, 3), heads=True), action_space=Box(-1, 1, (2,))
    ),
    "hold": lambda: policy_of(architectures.learned_hold(0.3)),
    "multi-rate, Box": lambda: policy_of(architectures.multi_rate((4, 2)), action_space=Box(-2, 5, (2,))),
    "memory": lambda: policy_of(architectures.recurrent_memory(3), Discrete(4)),
    "factored": lambda: policy_of(architectures.factored_actions(2, execute=0.5), action_space=MultiDiscrete([2, 5])),
    "neurons": lambda: policy_of(architectures.stochastic_mlp((6, 3), execute=0.5)),
    "nested spaces": nested,
    "populations": populations,
    "mask": lambda: policy_of(Network(flat().coagents, "act", action_mask=True), normalize=True),
    "mask of two": lambda: policy_of(Network(flat().coagents, "act", action_mask=True), action_space=Discrete(2)),
    "signals": signalled,
    "team": lambda: policy_of(
        architectures.team(["a", "b"], True, True), Dict(a=VECTOR, b=VECTOR), Dict(a=Discrete(3), b=Discrete(3))
    ),
    "table of means": lambda: policy_of(flat(model="tabular"), Discrete(3), Box(-np.inf, np.inf, (2,))),
    "one value": lambda: policy_of(architectures.option_critic(1)),
    "image": lambda: policy_of(flat(), Dict(image=Box(0, 255, (9, 9, 3), np.uint8), speed=VECTOR)),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_it_steps_as_the_policy_does(case, tmp_path):
    assert_same_episodes(CASES[case](), tmp_path)


@pytest.mark.slow
@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(st.tuples(st.booleans(), st.booleans()).flatmap(lambda kinds: networks.problems(*kinds)))
def test_random_networks_step_as_the_policy_does(tmp_path_factory, problem):
    data, env = problem.network.to_dict(), problem.make_env()
    for coagent in data["coagents"].values():
        coagent["execute"] = 0.4 if callable(coagent.get("execute")) else coagent.get("execute")
        coagent.pop("function", None)
    assume(problem.factored or problem.wanted or all("part" not in c.inputs for c in problem.network.coagents.values()))
    policy = policy_of(Network.from_dict(data), env.observation_space, env.action_space)
    assert_same_episodes(policy, tmp_path_factory.mktemp("random"), steps=7)


@pytest.mark.slow
def test_a_shared_module_of_the_user_is_exported_quietly_and_without_its_source(tmp_path, capfd):
    twin = {"inputs": ["obs"], "model": Residual, "policy": "arm"}
    policy = policy_of(Network({"left": twin, "right": twin}, ["left", "right"]), action_space=Box(-1, 1, (2,)))
    assert_same_episodes(policy, tmp_path, size=1)
    assert capfd.readouterr() == ("", "")
    content = (tmp_path / "policy.onnx").read_bytes()
    assert Path(__file__).name.encode() not in content
    assert b"site-packages" not in content


def test_greedy_gives_the_actions_of_the_greedy_policy(tmp_path):
    policy = policy_of(architectures.option_critic(), action_space=Box(-1, 1, (2,)), normalize=True)
    exported, rng = Exported(policy, tmp_path), np.random.default_rng(0)
    feed = exported.zeros(1) | {"greedy": np.array([True])}
    for observation in rng.normal(0.5, 0.3, (30, 1, 4)).astype(np.float32):
        results = exported(feed | {"observation": observation, "noise": rng.random(feed["noise"].shape, np.float32)})
        assert_close(results["action"], policy.act(observation[0], greedy=True))
        feed |= {name.removeprefix("next_"): value for name, value in results.items() if name.startswith("next_")}


@pytest.mark.parametrize("action_space", [Discrete(3), Box(-np.inf, np.inf, (1,))])
def test_draws_follow_the_reported_distribution(action_space, tmp_path):
    exported, size = Exported(policy_of(flat(), action_space=action_space), tmp_path), 20_000
    feed = exported.zeros(size)
    results = exported(feed | {"noise": np.random.default_rng(0).random(feed["noise"].shape, np.float32)})
    if isinstance(action_space, Discrete):
        expected, found = results["probabilities.act"][0], np.bincount(results["action"]) / size
    else:
        standard = (results["action"] - results["mean.act"]) / results["std.act"]
        expected, found = np.array([0.158655, 0.5, 0.977250]), (standard < [-1, 0, 2]).mean(axis=0)
    assert (abs(found - expected) < 4 * np.sqrt(expected * (1 - expected) / size)).all()


def test_noise_at_either_end_draws_no_illegal_action(tmp_path):
    exported = Exported(
        policy_of(Network(flat().coagents, "act", action_mask=True), action_space=Discrete(5)), tmp_path
    )
    feed = exported.zeros(400)
    feed["observation"][:] = np.random.default_rng(0).normal(size=(400, 4))
    feed["action_mask"][:, 1:4] = feed["noise"][::2] = 1
    assert exported(feed)["action"].tolist() == [3, 1] * 200


def test_the_observations_action_mask_serves_where_the_input_has_none(tmp_path):
    space = Dict(action_mask=MultiBinary(3), speed=VECTOR)
    exported = Exported(policy_of(Network(flat().coagents, "act", action_mask=True), space), tmp_path)
    feed = exported.zeros(2)
    feed["observation.action_mask"][:, 2] = feed["action_mask"][1, 1] = 1
    assert exported(feed)["probabilities.act"].tolist() == [[0, 0, 1], [0, 1, 0]]


def test_a_key_is_read_before_any_connector(tmp_path):
    own, seen = Dict(legal=MultiBinary(3)), policy_of(flat(mask={"key": "legal"}), Box(-9, 9, (3,)))
    filters = Filters(flatten=True, of_env=(Filter(np.ones(3), np.ones(3), 9),))  # which turns 1 into 0
    filtered = Exported(CoagentPolicy(seen.wiring, seen.models, None, Connectors(own, filters=filters)), tmp_path)
    connectors = Connectors(own, env_to_module=(Piece("Mine", None),), need_code=True)
    with pytest.warns(CoagentWarning, match="Mine"):
        bare = Exported(CoagentPolicy(seen.wiring, seen.models, None, connectors), tmp_path)
    for exported, name in ((filtered, "observation.legal"), (bare, "env_observation.legal")):
        assert exported(exported.zeros(3) | {name: np.eye(3, dtype=np.int8)})["action"].tolist() == [0, 1, 2]


@pytest.mark.parametrize(("key", "message"), [("sped", "no numeric part"), ("speed", "must have 3 value.*has 4")])
def test_a_key_that_holds_no_mask_is_refused(key, message, tmp_path):
    with pytest.raises(CoagentError, match=f"coagent 'act': its mask obs.*{message}"):
        export_onnx(policy_of(flat(mask={"key": key}), Dict(speed=VECTOR)), tmp_path / "policy.onnx")


def test_the_file_describes_itself(tmp_path):
    exported = Exported(policy_of(architectures.option_critic()), tmp_path / "new földer")
    metadata = exported.session.get_modelmeta().custom_metadata_map
    assert metadata["format_version"] == "1"
    assert json.loads(metadata["interface"]).items() <= exported.description.items()
    assert {port.name: port.shape for port in exported.session.get_inputs()} == {
        "observation": ["batch", 4],
        "noise": ["batch", 6],
        "greedy": ["batch"],
        "step": ["batch"],
        **{f"held.{name}": ["batch", 1] for name in ("terminate", "option", "act")},
    }


def test_keys_with_dots_keep_apart(tmp_path):
    space = Dict({"a.b": VECTOR, "a": Dict(b=Discrete(3))})
    inputs = Exported(policy_of(flat(), space), tmp_path).description["inputs"]
    assert (inputs["observation.a.b"]["dtype"], inputs["observation.a\\.b"]["dtype"]) == ("int64", "float32")


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (flat(execute=lambda inputs, step: 0.5), "coagent 'act' executes by a Python function"),
        (
            Network({"act": {"inputs": ["sign"]}}, "act", {"sign": View(function=np.sign, space=VECTOR)}),
            "view 'sign' is a Python function",
        ),
        (flat(model=Branching), "coagent 'act': its module cannot be exported"),
    ],
)
def test_python_code_is_refused(network, message, tmp_path, capfd):
    with pytest.raises(CoagentError, match=message):
        export_onnx(policy_of(network), tmp_path / "policy.onnx")
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def test_a_bad_path_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(CoagentError, match="is a folder"):
        export_onnx(policy_of(flat()), tmp_path)
    with pytest.raises(CoagentError, match="cannot be written"):
        export_onnx(policy_of(flat()), tmp_path / "file" / "policy.onnx")


@pytest.mark.parametrize("package", ["onnx", "onnxscript"])
def test_a_missing_extra_gives_its_install_command(package, tmp_path, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("coagent_rllib.policy.export.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(CoagentError, match=r"pip install '.*\[onnx\]'"):
        export_onnx(policy_of(flat(model=nn.Linear)), tmp_path / "policy.onnx")
