"""What is legal may depend on another coagent's output."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiDiscrete

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network, aec_env, exact_gradient, export_onnx
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import build_models, chooser
from coagent_rllib.learning.update.hindsight import obstacles
from coagent_rllib.learning.update.update import ascent, theorem
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.vector_envs import vectorise
from tests.configs import small, train_once

OTHERS = ~np.eye(3, dtype=bool)


class TwoPicks(gym.Env):
    """Pays the first pick times the second, which must differ."""

    observation_space, action_space = Discrete(1), MultiDiscrete([3, 3])
    P = {0: {(a, b): [(1.0, 0, float(a * b), True)] for a in range(3) for b in range(3)}}  # noqa: RUF012
    initial_state_distrib = np.ones(1)

    def __init__(self, config=None):
        pass

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        assert action[0] != action[1]
        return 0, float(action[0] * action[1]), True, False, {}


def picks(mask=lambda inputs, step: OTHERS[inputs["first"]]):
    second = Coagent(["first"], mask=mask, model="tabular")
    return Network({"first": Coagent(model="tabular"), "second": second}, ["first", "second"])


def test_no_illegal_pair_is_sent_in_training_or_after(build, sampler, tmp_path):
    algorithm = build(small(TwoPicks, picks(), sampler, credit="sampled"))
    moved, _ = train_once(algorithm)
    assert np.flatnonzero(moved["second"] == 0).tolist() == [0, 4, 8]
    algorithm.save_to_path(tmp_path)
    policy = CoagentPolicy.load(tmp_path, network=picks())
    assert len({tuple(policy.act(0)) for _ in range(200)}) == 6
    with pytest.raises(CoagentError, match="the mask of coagent 'second' is a Python function"):
        export_onnx(policy, tmp_path / "policy.onnx")


def test_the_gradient_is_the_one_worked_out_by_hand():
    exact = exact_gradient(TwoPicks(), picks(), 1)
    assert exact.value == pytest.approx(2 / 3)  # two of the six pairs pay 2
    np.testing.assert_allclose(exact.gradient["first"], [-2 / 9, 1 / 9, 1 / 9])
    np.testing.assert_allclose(exact.gradient["second"], np.array([[0, 0, 0], [-1, 0, 1], [-1, 1, 0]]) / 6, atol=1e-12)
    wiring = Wiring(picks(), TwoPicks.observation_space, TwoPicks.action_space)
    models, sampler = build_models(wiring), Sampler(vectorise([TwoPicks] * 50), wiring, 0)
    sampled = ascent([sampler.episodes(chooser(models, sampler.rng), 4000)], wiring, models, None, theorem(wiring, 1))
    for name, table in exact.gradient.items():  # no term is larger than 2
        np.testing.assert_allclose(sampled[name], table.ravel(), atol=4 * 1 / 4000**0.5)


def test_a_pettingzoo_agent_is_told_its_mask():
    env = aec_env(TwoPicks(), picks())
    env.reset()
    env.step(1)
    assert env.infos["second"]["action_mask"].tolist() == [1, 0, 1]


def test_hindsight_leaves_alone_what_a_mask_function_reads():
    network = picks().to_dict()
    network["coagents"] |= {"hidden": {"output": 3}}
    network["coagents"]["second"]["inputs"] = ["first", "hidden"]
    assert (
        "function of second"
        in obstacles(Wiring(Network.from_dict(network), Discrete(1), TwoPicks.action_space))["hidden"]
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [([1, 1], "must return 3 booleans"), (None, "must return 3 booleans"), ([0, 0, 0], "allows nothing")],
)
def test_a_wrong_mask_names_its_coagent(given, words):
    env = aec_env(TwoPicks(), picks(lambda inputs, step: given))
    env.reset()
    with pytest.raises(CoagentError, match=f"coagent 'second': .*{words}"):
        env.step(1)
