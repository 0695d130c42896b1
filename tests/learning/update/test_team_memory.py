"""Memory grows in proportion to a team's size."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from ray.rllib.env.multi_agent_env import MultiAgentEnv

from coagent_rllib import Network, architectures
from tests.configs import runner_of, small
from tests.parsing.test_limits import peak_bytes
from tests.rllib.building import built, trained

GRU = {"kind": "gru", "hidden": [4], "cell": 4}
LATE = {"latency": {"low": 1, "high": 2}, "concurrency": 2}


class Crowd(MultiAgentEnv):
    def __init__(self, config):
        super().__init__()
        self.possible_agents = list(range(config["agents"]))
        self.observation_space, self.action_space = Box(-1, 1, (1,)), Discrete(2)
        self.seen = dict.fromkeys(self.possible_agents, np.zeros(1, np.float32))

    def reset(self, *, seed=None, options=None):
        self.now = 0
        return self.seen, {}

    def step(self, actions):
        self.now += 1
        return self.seen, actions, {"__all__": self.now == 6}, {"__all__": False}, {}


def crowd(agents, arguments, each, options):
    data = architectures.team(list(range(agents)), **{"shared": True, "model": "linear"} | arguments).to_dict()
    data["coagents"] = {name: coagent | each for name, coagent in data["coagents"].items()}
    sizes = {"num_envs_per_env_runner": 16, "train_batch_size_per_learner": 128, "minibatch_size": 64, "num_epochs": 1}
    return small(
        Crowd, Network.from_dict(data), env_config={"agents": agents}, critic_model="linear", **sizes | options
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "each", "options"),
    [
        ({}, {"latency": 1}, {}),
        ({"ids": True}, {}, {}),
        ({"ids": True, "reward": "own", "masks": True, "model": GRU}, LATE, {"critic": "local", "max_kl": 0.1}),
    ],
    ids=["latency", "ids", "all"],
)
def test_four_times_the_agents_need_about_four_times_the_memory(monkeypatch, arguments, each, options):
    for module in ("recording.boards", "groups"):  # whose portions would hide the growth at these sizes
        monkeypatch.setattr(f"coagent_rllib.engine.{module}.AT_ONCE", 2**14)

    def peak(agents):
        with built(crowd(agents, arguments, each, options)) as algorithm:
            return peak_bytes(algorithm.train)

    peak(2)  # whatever is loaded on first use
    assert peak(128) < 5.5 * peak(32)  # a square would give 16


def test_ids_that_share_their_columns_are_read_and_learned_from_as_any_others(monkeypatch):
    config = crowd(40, {"ids": True}, {}, {})
    monkeypatch.setattr("coagent_rllib.engine.groups.AT_ONCE", 500)
    with runner_of(config.copy()) as runner:
        (rollout,) = runner.rollouts(num_timesteps=16)
    ids = [rollout.inputs(node, np.arange(1))[0, 1:] for node in runner.wiring.nodes.values()]
    np.testing.assert_array_equal(ids, np.eye(40))
    shared = trained(config.copy())
    monkeypatch.setattr("coagent_rllib.network.layout.wiring._LONG_ONE_HOT", 99)
    np.testing.assert_allclose(shared, trained(config), atol=1e-5)
