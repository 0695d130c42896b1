"""Ordinary envs, and what RLlib reports about them."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from ray import tune
from ray.rllib.callbacks.callbacks import RLlibCallback

from coagent_rllib import CoagentError, CoagentPolicy, Network, architectures
from coagent_rllib.rllib import CoagentEnv
from tests.configs import GRID, OPTION_CRITIC, learns, runner_of, small, toy, train_once, weights
from tests.toy_envs import ACTIONS, OBSERVATIONS, Script

FLAT = Network({"act": {"inputs": ["obs"]}}, "act")
FIVE = architectures.hierarchical_option_critic([2, 2], model="linear")


@pytest.mark.parametrize("network", [FLAT, Network.from_dict({**FIVE.to_dict(), "substeps": 2})], ids=["one", "five"])
@pytest.mark.contract
def test_metrics_are_in_the_wrapped_envs_terms(build, sampler, network):
    config = small(toy("Script"), network, sampler, env_config={"rewards": [1, 2, 3, 4]}, evaluation_interval=1)
    algorithm = build(config)
    results = [algorithm.train() for _ in range(2)][-1]
    for metrics in (results["env_runners"], results["evaluation"]["env_runners"]):
        assert (metrics["episode_return_mean"], metrics["episode_len_mean"]) == (10, 4)
    assert results["env_runners"]["num_env_steps_sampled"] == 64
    assert results["num_env_steps_sampled_lifetime"] == 128
    assert results["env_runners"]["num_episodes_lifetime"] == 32
    assert results["env_runners"]["execution_rate"]["act"] == 1
    assert results["learners"]["__all_modules__"]["num_env_steps_trained_lifetime"] == 128
    assert results["evaluation"]["env_runners"]["num_episodes"] == 10


def test_both_samplers_report_the_same_keys_apart_from_timers(build):
    def keys(tree, path=()):
        named = {key: value for key, value in tree.items() if not ("time" in key or "connector" in key)}
        return {
            leaf for k, v in named.items() for leaf in (keys(v, (*path, k)) if isinstance(v, dict) else [(*path, k)])
        }

    vector, turns = (build(small(sampler=sampler)).train() for sampler in ("vector", "turns"))
    for part in ("env_runners", "learners"):
        assert keys(vector[part]) == keys(turns[part])


@pytest.mark.parametrize(
    ("observation", "action"),
    [(name, "discrete") for name in OBSERVATIONS if name not in ("text", "graph")]
    + [("discrete", name) for name in ACTIONS if name != "discrete"],
)
def test_any_ordinary_space_is_learnt(build, sampler, observation, action):
    coagents = {"pick": {"inputs": ["obs"], "output": 2}, "aim": {"inputs": ["obs"], "output": {"kind": "box"}}}
    acting = {
        name: {"inputs": ["obs", "pick", "aim"]} for name in (("gear", "wheel") if action == "mixed" else ["act"])
    }
    network = Network(coagents | acting, {name: name for name in acting} if action == "mixed" else "act")
    settings = {"observation": observation, "action": action}
    config = small(toy("Spaces"), network, sampler, env_config=settings, lr=0.005, normalize_observations=True)
    assert learns(build(config.training(num_epochs=4).env_runners(num_envs_per_env_runner=16)), 0.8, 15)


@pytest.mark.parametrize("env", ["Blackjack-v1", "Taxi-v3", "CliffWalking-v1", "MountainCarContinuous-v0"])
def test_gymnasiums_envs_train_with_no_setting(build, sampler, env):
    moved, _ = train_once(build(small(env, sampler=sampler)))
    assert all(np.isfinite(step).all() for step in moved.values())
    assert moved["act"].any()


@pytest.mark.parametrize("observation", ["text", "graph"])
def test_spaces_that_no_model_reads_are_refused_with_the_way_out(build, sampler, observation):
    with pytest.raises(CoagentError, match=f"{observation.title()} space.*view"):
        build(small(toy("Spaces"), sampler=sampler, env_config={"observation": observation}))


@pytest.mark.slow
def test_no_illegal_action_is_drawn(build, sampler):
    masked = Network.from_dict({**OPTION_CRITIC.to_dict(), "action_mask": True})
    config = small(toy("Strict"), masked, sampler, evaluation_interval=1, evaluation_config={"explore": False})
    algorithm = build(config.evaluation(evaluation_duration=4))
    assert [algorithm.train() for _ in range(3)][-1]["env_runners"]["num_episodes_lifetime"] > 4
    env, policy = gym.make(toy("Strict")), CoagentPolicy.from_algorithm(algorithm)
    observation, info = env.reset(seed=0)
    for _ in range(19):
        observation, *_, info = env.step(policy.act(observation, info))
    with pytest.raises(AssertionError, match="illegal"):
        build(small(toy("Strict"), sampler=sampler)).train()


def test_frames_come_through_and_every_env_is_closed(local_ray, sampler, tmp_path):
    frames = []

    class Film(RLlibCallback):
        def on_train_result(self, *, algorithm, **kwargs):
            frames.extend(algorithm.env_runner.env.render())

    settings = {"folder": str(tmp_path), "render_mode": "rgb_array"}
    algorithm = (
        small(toy("Tidy"), sampler=sampler, env_config=settings, evaluation_interval=1).callbacks(Film).build_algo()
    )
    algorithm.train()
    assert [frame.shape for frame in frames] == [(4, 4, 3)] * 4
    assert len(list(tmp_path.iterdir())) == 8
    algorithm.stop()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_agents_keep_their_order_in_every_process():
    code = "from tests.rllib.test_envs import *; print(CoagentEnv('CartPole-v1', FIVE).possible_agents)"
    other = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )  # its own hash seed
    assert other.stdout.strip() == str(CoagentEnv("CartPole-v1", FIVE).possible_agents) == str(list(FIVE.order))


def test_no_two_envs_runners_or_seeds_share_a_stream(sampler):
    streams = []
    for seed, index in [(0, 1), (0, 2), (1, 1), (1, 2)]:
        config = small(toy("Noise"), architectures.stochastic_mlp([40]), sampler, seed=seed, num_envs_per_env_runner=2)
        config.num_env_runners = 2
        with runner_of(config, worker_index=index) as runner:
            (rollout,) = runner.rollouts(num_timesteps=2)
        streams += [(board[0], board[1:41].tobytes()) for board in rollout.board[rollout.valid]]
    for part in zip(*streams, strict=True):  # the envs' numbers, and the network's
        assert len(set(part)) == 8


@pytest.mark.slow
def test_the_same_seed_repeats_a_run(build, sampler):
    runs = []
    for seed in (3, 3, 4):
        algorithm = build(small(sampler=sampler, seed=seed))
        algorithm.train(), algorithm.train()
        runs.append(weights(algorithm)["act"])
    assert (runs[0] == runs[1]).all()
    assert (runs[0] != runs[2]).any()


class Configured(Script):
    def __init__(self, config):
        super().__init__([config["reward"]] * 2)


@pytest.mark.parametrize("registered", [True, False])
@pytest.mark.contract
def test_env_classes_and_registered_creators_get_their_config(build, sampler, registered):
    tune.register_env("configured", Configured)
    config = small("configured" if registered else Configured, sampler=sampler, env_config={"reward": 7})
    assert build(config).train()["env_runners"]["episode_return_mean"] == 14


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vectorisation_on_request(mode):
    with runner_of(small(GRID, gym_env_vectorize_mode=mode)) as runner:
        assert isinstance(runner.env.unwrapped, getattr(gym.vector, f"{mode.title()}VectorEnv"))
        assert runner.rollouts(num_timesteps=40)[0].env_steps() == 40
