"""PettingZoo's own checks."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, MultiBinary, MultiDiscrete
from pettingzoo import test as checks
from pettingzoo.utils import parallel_to_aec

from coagent_rllib import Network, aec_env, architectures, parallel_env
from tests import networks
from tests.pettingzoo.playing import at_random, both_forms, play

# These checks also give advice on taste, such as agents named like player_0 and spaces of one size.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pettingzoo.test")

MIXED = {
    "dials": {"inputs": ["obs", "bits@prev"], "output": Box(-1, 1, (2,)), "units": 2, "execute": 0.5},
    "bits": {"output": MultiBinary(3), "execute": {"every": 3}},
    "digits": {"inputs": ["dials"], "output": MultiDiscrete([2, 3], start=[1, 1])},
    "act": {"inputs": ["digits", "bits"]},
}
MASKED = {"mood": {"inputs": ["obs"], "output": 2}, "act": {"inputs": ["obs", "mood"]}}
SLOW = {
    "hint": {"inputs": ["act@prev"], "output": 2, "function": networks.checksum},
    "plan": {"inputs": ["obs", "hint"], "output": 3, "latency": {"low": 0, "high": 3}, "concurrency": 2},
    "act": {"inputs": ["obs", "plan"], "latency": 1},
}
GRID = "coagent_envs/Gridworld-v0"
CASES = {
    "flat": ("CartPole-v1", Network({"act": {"inputs": ["obs"]}}, "act")),
    "options": ("CartPole-v1", architectures.option_critic()),
    "populations": ("CartPole-v1", architectures.stochastic_mlp([3, 2], 0.5)),
    "mixed outputs": ("Pendulum-v1", Network(MIXED, "act")),
    "substeps": (GRID, networks.slow()),
    "latencies and functions": ("CartPole-v1", Network(SLOW, "act")),
    "masks": ("Taxi-v3", Network(MASKED, "act", action_mask=True)),
}


@pytest.fixture(params=CASES)
def make(request):
    env_id, network = CASES[request.param]
    return lambda form: form(gym.make(env_id, max_episode_steps=15), network)


def test_the_aec_env_passes_the_api_and_seed_tests(make):
    checks.api_test(make(aec_env), num_cycles=50)
    checks.seed_test(lambda: make(aec_env), num_cycles=50)


@pytest.mark.filterwarnings("error")
def test_the_parallel_env_passes_the_api_and_seed_tests(make):
    checks.parallel_api_test(make(parallel_env), num_cycles=100)
    checks.parallel_seed_test(lambda: make(parallel_env), num_cycles=50)


def test_pettingzoo_can_convert_the_parallel_env(make):
    checks.api_test(parallel_to_aec(make(parallel_env)), num_cycles=100)


def test_both_pass_the_state_test(make):
    checks.state_test(make(aec_env), make(parallel_env))


def test_the_aec_env_passes_the_render_test():
    def make(render_mode):
        # The check opens with "human", only to read the modes.
        return aec_env(gym.make(GRID, render_mode=None if render_mode == "human" else render_mode), networks.option())

    assert "rgb_array" in make(None).metadata["render_modes"]
    checks.render_test(make)


@both_forms
def test_the_frame_is_the_envs_and_closing_reaches_it(form):
    inner, closed = gym.make(GRID, render_mode="rgb_array"), []
    inner.close = lambda: closed.append(True)
    env = form(inner, networks.option())
    env.reset()
    assert env.render_mode == "rgb_array"
    assert env.render().ndim == 3
    assert np.array_equal(env.render(), inner.render())
    env.close()
    assert closed == [True]


@both_forms
def test_a_seed_repeats_an_episode_whatever_came_before(make, form):
    env = make(form)

    def record(seed):
        turns = play(env, at_random(env, seed), seed)
        return [(turn.observation.tolist(), turn.info["executes"]) for own in turns.values() for turn in own]

    first, other, again = record(0), record(1), record(0)
    assert first == again != other


def test_each_agents_action_space_has_its_own_random_stream():
    inner = gym.make("Pendulum-v1")
    inner.action_space.seed(0)
    env = aec_env(inner, Network(MIXED, "act"))
    spaces = [inner.action_space, *map(env.action_space, env.possible_agents)]
    assert len({space.np_random.random() for space in spaces}) == len(spaces)


@pytest.mark.parametrize("hash_seed", ["1", "2"])
def test_a_new_process_has_the_same_agent_order_and_loads_neither_ray_nor_torch(monkeypatch, hash_seed):
    script = """
import sys
from coagent_rllib import aec_env, parallel_env
for form in (aec_env, parallel_env):
    env = form("coagent_envs/Gridworld-v0", "hierarchical_option_critic")
    env.reset()
    print(*env.agents)
print(*{"ray", "torch"} & sys.modules.keys())
"""
    monkeypatch.setenv("PYTHONHASHSEED", hash_seed)
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.splitlines() == ["terminate2 terminate1 option1 option2 act"] * 2 + [""]
