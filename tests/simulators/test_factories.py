"""An experiment file names a class, a factory or an id of PettingZoo's registry, and every command takes it."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Dict, Discrete
from ray.rllib.env.multi_agent_env import MultiAgentEnv

from coagent_rllib import CoagentError
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.reader import parse
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.simulators.registry import make_env
from tests.simulators.batches.countdowns import Pool, Single

HERE, BATCHES = "tests.simulators.test_factories", "tests.simulators.batches.countdowns"
FLAT = {"coagents": {"act": {"inputs": ["obs"], "model": "linear"}}, "action": "act"}
TEAM = {"architecture": "team", "model": "linear"}


class Sight:
    def __init__(self, depth, predictor=None):
        self.space = Box(0, 1, (depth + (predictor.space.shape[0] if predictor else 0),))


class Rails(MultiAgentEnv):
    """Has Flatland's shape: a setting that is an object, Dict spaces, and trains that arrive one after the other."""

    def __init__(self, sight):
        self.observation_space = Dict(dict.fromkeys("01", sight.space))
        self.action_space = Dict(dict.fromkeys("01", Discrete(2)))
        super().__init__()
        self.agents, self.seen = ["0", "1"], np.zeros(sight.space.shape, np.float32)

    def reset(self, *, seed=None, options=None):
        self.now = 0
        return dict.fromkeys(self.agents, self.seen), {}

    def step(self, actions):
        self.now += 1
        arrived = {train: self.now == 2 + int(train) for train in actions}
        ends = arrived | {"__all__": all(arrived.values())}
        return (
            dict.fromkeys(actions, self.seen),
            {a: float(v) for a, v in actions.items()},
            ends,
            {"__all__": False},
            {},
        )


def rails(render_mode=None, **settings):
    return Rails(**settings)


class Phones(gym.Env):
    """Has mobile-env's shape: a config, and Dicts of observations, actions and rewards whose keys are numbers."""

    observation_space, action_space = Dict({0: Discrete(1), 1: Discrete(1)}), Dict({0: Discrete(2), 1: Discrete(2)})

    def __init__(self, config=None, render_mode=None):
        self.steps = config["steps"]

    def reset(self, *, seed=None, options=None):
        self.now = 0
        return {0: 0, 1: 0}, {}

    def step(self, actions):
        self.now += 1
        return {0: 0, 1: 0}, {0: float(actions[0]), 1: 0.0}, False, self.now == self.steps, {"connections": 2}


class Store(gym.Env):
    """Has or-gym's shape: whole orders, of which 7 of each are best."""

    observation_space, action_space = Box(-99, 99, (1,), np.int64), Box(0, np.array([20, 30]), dtype=np.int64)

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.int64), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return np.zeros(1, np.int64), -float(np.abs(action - 7).sum()), True, False, {}


SIGHT = {"_target_": f"{HERE}:Sight", "depth": 2, "predictor": {"_target_": f"{HERE}:Sight", "depth": 1}}
# The env, its settings, the network, the length of an episode, and a return that only learning reaches.
SHAPES = {
    "flatland": (f"{HERE}:rails", {"sight": SIGHT}, TEAM, 3, 2.5),
    "mobile-env": (f"{HERE}:Phones", {"steps": 4}, TEAM, 4, 2),
    "inventory": (f"{HERE}:Store", {}, FLAT, 1, -5),
    "vmas": (f"{BATCHES}:Swarm", {"scenario": "any", "max_steps": 4}, TEAM, 4, 2),
    "envpool": (f"{BATCHES}:Pool", {"task_id": "any"}, FLAT, 2, 4),
}


def write(env, env_config, network, env_steps=1024, **config):
    config = {"lr": 0.03, "train_batch_size_per_learner": 128, "num_envs_per_env_runner": 4, "gamma": 0.5} | config
    data = {
        "env": env,
        "env_config": env_config,
        "network": network,
        "stop": {"env_steps": env_steps},
        "config": config,
    }
    Path("e.yaml").write_text(json.dumps(data))


@pytest.mark.parametrize("shape", SHAPES)
def test_it_learns_and_is_evaluated(coagent, shape):
    *described, length, good = SHAPES[shape]
    write(*described)
    coagent("train", "e.yaml", "--out", "run")
    found = coagent("evaluate", "run", "--greedy", "--episodes", 3, "--json").json
    assert found["lengths"] == [length] * 3
    assert found["return"] >= good


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_it_is_compared(coagent, shape):
    write(*SHAPES[shape][:3], env_steps=16, train_batch_size_per_learner=16, num_epochs=1)
    arms = coagent(
        "compare", "e.yaml", "--baselines", "flat,mappo,random", "--seeds", 1, "--episodes", 2, "--json"
    ).json
    assert [arm["final_length"]["estimate"] for arm in arms["arms"].values()] == [SHAPES[shape][3]] * 4


def planned(env, env_config=None, **config):
    data = {"env": env, "env_config": env_config, "network": FLAT, "config": config}
    return plan(Experiment.read(parse(json.dumps(data), "e.yaml")))


@pytest.mark.parametrize(
    ("name", "env_config", "config", "size"),
    [
        ("Batched", {}, {}, 16),
        ("Batched", {"num_envs": 5}, {}, 5),
        ("Pool", {"task_id": "any"}, {"num_envs_per_env_runner": 6}, 6),
        ("of_three", {}, {}, 3),
    ],
)
def test_a_batched_simulator_trains_as_one_batch(name, env_config, config, size):
    trainer = planned(f"{BATCHES}:{name}", env_config, train_batch_size_per_learner=256, **config).start(None)
    _, episodes, _ = trainer.iterate()
    trainer.close()
    assert {2, 3, 4} <= set(episodes[:, 1]) <= set(range(2, 2 + size))  # a batch of one has only the length 2
    assert trainer.algorithm.env_runner.env.num_envs == size


def test_evaluation_meets_every_env_of_a_batch_whose_size_is_fixed(coagent):
    write(f"{BATCHES}:of_three", {}, FLAT, 1, num_envs_per_env_runner=3)
    coagent("train", "e.yaml", "--out", "run")
    assert set(coagent("evaluate", "run", "--episodes", 40, "--json").json["lengths"]) == {2, 3, 4}


def test_an_id_that_has_only_a_vector_form_is_trained_and_evaluated(coagent, monkeypatch):
    monkeypatch.setitem(gym.registry, "Many-v0", EnvSpec("Many-v0", vector_entry_point=f"{BATCHES}:Batched"))
    write("Many-v0", {"tensors": True}, FLAT, 1)
    assert coagent("train", "e.yaml", "--out", "run", "--json").json["length"] > 2
    assert coagent("evaluate", "run", "--episodes", 2, "--json").json["lengths"] == [2, 2]


def test_a_pool_that_ignores_the_seed_of_a_reset_is_made_with_it():
    env = make_env(f"{BATCHES}:Pool", {"task_id": "any", "seed": 100})
    Pool.seeds.clear()
    for seed in (1, None, 2):
        env.reset(seed=seed)
    assert Pool.seeds == [101, 102]


def by_keyword(length: int = 1, label: str = ""):
    assert isinstance(label, str)
    return Single(length)


def by_config(env_config):
    return Single(env_config["length"])


def Shadowed():
    return Single(1)


def Pendulum():
    return Single(5)


gym.register("Shadowed", lambda: Single(7))


@pytest.mark.parametrize(
    ("name", "settings", "length"),
    [
        ("by_keyword", "{length: '3', label: 0x1F}", 3),
        ("by_config", "{length: 0x10}", 16),
        ("Shadowed", "{}", 7),
        ("Pendulum", "{}", 5),
    ],
)
def test_settings_come_by_keyword_or_as_one_config_and_a_registered_id_comes_first(name, settings, length):
    experiment = Experiment.read(parse(f"env: {HERE}:{name}\nenv_config: {settings}\nnetwork: option_critic", "e"))
    assert experiment.make_env().unwrapped.length == length


@pytest.mark.parametrize(
    ("env", "env_config", "config", "message"),
    [
        (f"{HERE}:by_keywrod", {}, {}, "Did you mean 'by_keyword'"),
        (f"{HERE}:by_keyword", {"lenght": 1}, {}, "cannot be made with .*lenght"),
        (f"{HERE}:Sight", {"depth": 1}, {}, "gave a Sight"),
        (f"{HERE}:rails", {"sight": {"_target_": f"{HERE}:Sihgt"}}, {}, "Did you mean 'Sight'"),
        ("os:getpid", {}, {}, "part of Python itself"),
        (f"{HERE}:rails", {"sight": {"_target_": "os:getpid"}}, {}, "part of Python itself"),
        (f"{BATCHES}:Batched", {"num_envs": 5}, {"num_envs_per_env_runner": 4}, "differs from env_config.num_envs"),
        (f"{BATCHES}:of_three", {}, {"num_envs_per_env_runner": 4}, "has 3 envs, but num_envs_per_env_runner is 4"),
        ("pettingzoo/classic/tictactoe-v2", {}, {}, "Did you mean 'pettingzoo/classic/tictactoe-v3'"),
    ],
)
def test_a_mistake_is_named(env, env_config, config, message):
    with pytest.raises(CoagentError, match=message):
        planned(env, env_config, **config).start(None)


@pytest.mark.parametrize(
    ("name", "module", "settings"),
    [("classic/tictactoe-v3", "classic.tictactoe_v3", {}), ("classic/rps-v2", "classic.rps_v2", {"max_cycles": 3})],
)
def test_an_id_of_pettingzoos_registry_is_the_env_of_its_module(coagent, name, module, settings):
    found = []
    for env in (name, module):
        write(f"pettingzoo/{env}", settings, TEAM, 1, train_batch_size_per_learner=16)
        coagent("train", "e.yaml", "--out", "run", "--overwrite")
        found.append(coagent("evaluate", "run", "--episodes", 4, "--json").json)
    assert found[0] == found[1]
