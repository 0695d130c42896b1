import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete

from coagent_rllib import CoagentError
from coagent_rllib.simulators.registry import make_env
from tests.configs import small
from tests.rllib.building import trained

SPREAD = "pettingzoo/mpe2.simple_spread_v4"


def test_settings_reach_gymnasium_and_pettingzoo_envs():
    assert make_env("coagent_envs/Gridworld-v0", {"rows": 4}).observation_space == Discrete(12)
    assert list(make_env(SPREAD, {"N": 2}).action_space) == ["agent_0", "agent_1"]


@pytest.mark.parametrize(
    ("env_id", "settings", "key", "message"),
    [
        ("cartpole-v1", {}, "env", "unknown env 'cartpole-v1'. Did you mean 'CartPole-v1'"),
        ("CartPole-v9", {}, "env", "Did you mean 'CartPole-v"),
        ("Gridworld-v0", {}, "env", "Did you mean 'coagent_envs/Gridworld-v0'"),
        ("Pendulum-v0", {}, "env", "Pendulum-v1"),
        ("not an id", {}, "env", "env 'not an id' cannot be made"),
        (3, {}, "env", "must be an id"),
        ("absent_package:Env-v0", {}, "env", "^(?!.*pip install).*beside the experiment file"),
        ("myenv.py:Env-v0", {}, "env", "Write myenv for myenv.py"),
        ("json:Env-v0", {}, "env", "json must define it, or gymnasium.register it"),
        ("pettingzoo/sisl.pursuit_v0x", {}, "env", "Did you mean 'pettingzoo/pettingzoo.sisl.pursuit_v"),
        ("CartPole-v1", {"gravity": 1}, "env_config", "unexpected keyword argument 'gravity'$"),
        ("FrozenLake-v1", {"map_name": "5x5"}, "env_config", "cannot be made with {'map_name': '5x5'}"),
        ("pettingzoo/", {}, "env", "cannot be made"),
        ("pettingzoo/json", {}, "env", r"has no parallel_env\(\)"),
        ("pettingzoo/mpe2.simple_spread_v3", {}, "env", f"Did you mean '{SPREAD}'"),
        (SPREAD, {"agents": 2}, "env_config", "unexpected keyword argument 'agents'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*out of date")
def test_an_env_that_cannot_be_made_says_why(env_id, settings, key, message):
    with pytest.raises(CoagentError, match=message) as caught:
        make_env(env_id, settings)
    assert caught.value.path == (key,)


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    for name in ("mpe2", "mpe2.simple_spread_v4"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.setattr(sys, "path", [])
    with pytest.raises(CoagentError, match=r"pip install '\.\[mpe\]'"):
        make_env(SPREAD, {})


def test_gymnasiums_own_install_advice_is_passed_on(monkeypatch):
    def make():
        raise gym.error.DependencyNotInstalled('run `pip install "gymnasium[box2d]"`')

    monkeypatch.setitem(gym.registry, "Needy-v0", gym.envs.registration.EnvSpec("Needy-v0", make))
    with pytest.raises(CoagentError, match=r"'Needy-v0' needs a package: .*gymnasium\[box2d\]"):
        make_env("Needy-v0", {})


def test_a_time_limit_of_none_is_the_envs_own():
    assert np.array_equal(trained(small(env_config={"max_episode_steps": None})), trained(small()))
