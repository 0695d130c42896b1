"""What the env gets from a coagent that does not execute."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Tuple

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Every, Network, exact_gradient
from coagent_rllib.learning.models import build_models
from coagent_rllib.network.layout.wiring import Wiring
from tests.configs import small
from tests.policy.test_export import assert_same_episodes, policy_of

SURE = {"kind": "tabular", "logits": [-30, -30, 30]}  # gives 2


class Panel(gym.Env):
    """Pays 1 if it gets what is due: both parts on even steps, and `config["odd"]` on odd ones."""

    observation_space = Discrete(1)

    def __init__(self, config):
        self.action_space, self.odd = config["space"], config["odd"]
        self.even = {"a": 2, "b": 2} if isinstance(self.action_space, Dict) else (2, 2)

    def reset(self, *, seed=None, options=None):
        self.clock = 0
        return 0, {}

    def step(self, action):
        self.clock += 1
        return 0, float(action == (self.even if self.clock % 2 else self.odd)), self.clock == 4, False, {}


BY_KEY, BY_PLACE = Dict(a=Discrete(3), b=Discrete(3)), Tuple([Discrete(3), Discrete(3)])
CASES = [
    (BY_KEY, "omit", {"b": 2}),
    (BY_PLACE, "omit", (None, 2)),
    (BY_KEY, 0, {"a": 0, "b": 2}),
    (BY_PLACE, None, (2, 2)),
]


def panel(idle, substeps=1):
    slow = Coagent(execute=Every(2 * substeps), model=SURE, idle=idle)
    return Network({"a": slow, "b": Coagent(model=SURE)}, ["a", "b"], substeps=substeps)


@pytest.mark.parametrize(("space", "idle", "odd"), CASES)
@pytest.mark.parametrize("way", [{"sampler": "turns"}, {}, {"gym_env_vectorize_mode": "async"}])
def test_the_env_gets_it_in_training_and_from_a_saved_policy(build, tmp_path, space, idle, odd, way):
    settings = {"env_config": {"space": space, "odd": odd}, "num_envs_per_env_runner": 2, "lr": 0, **way}
    algorithm = build(small(Panel, panel(idle, substeps=1 + (not way)), **settings))
    assert algorithm.train()["env_runners"]["episode_return_min"] == 4
    CoagentPolicy.from_algorithm(algorithm).save(tmp_path)
    policy = CoagentPolicy.load(tmp_path)
    assert [policy.act(0) for _ in range(4)][1::2] == [odd, odd]


def test_a_callback_leaves_it_as_it_is(build):
    config = small(Panel, panel("omit"), env_config={"space": BY_KEY, "odd": {"b": 2}}, lr=0)
    assert build(config.callbacks(on_episode_step=lambda **_: None)).train()["env_runners"]["episode_return_min"] == 4


def test_the_solver_counts_it():
    class Pays(gym.Env):
        observation_space, action_space, initial_state_distrib = Discrete(1), Discrete(3), np.ones(1)
        P = {0: {action: [(1.0, 0, float(action), False)] for action in range(3)}}  # noqa: RUF012

    def value(idle):
        return exact_gradient(
            Pays(), Network({"act": Coagent(execute=Every(2), model=SURE, idle=idle)}, "act"), 0.5
        ).value

    assert (value(None), value(1)) == pytest.approx((4, (2 + 0.5) / 0.75))


def test_onnx_sends_it_too(tmp_path):
    network = Network({"act": Coagent(["obs"], execute=0.3, idle=[0.5, -0.25])}, "act", substeps=2)
    assert_same_episodes(policy_of(network, action_space=Box(-1, 1, (2,))), tmp_path)


@pytest.mark.parametrize(
    ("coagents", "words"),
    [
        ({"act": {"idle": "omit"}}, "coagent 'act': idle can be 'omit' only for .* a Dict or a Tuple"),
        ({"act": {"idle": 3}}, "coagent 'act': idle is 3, which is not a value of Discrete"),
        ({"act": {"idle": "omitt"}}, "Did you mean 'omit'"),
        ({"act": {}, "hidden": {"output": 2, "idle": 0}}, "coagent 'hidden': idle .* no part of the action"),
    ],
)
def test_one_that_cannot_be_sent_is_refused(coagents, words):
    with pytest.raises(CoagentError, match=words):
        build_models(Wiring(Network(coagents, "act"), Discrete(1), Discrete(3)))
