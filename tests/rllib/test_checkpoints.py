"""Saving, and going on in another process or under the other sampler."""

import inspect
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from pyarrow import fs
from ray.rllib.connectors.env_to_module import MeanStdFilter

from coagent_rllib import CoagentError, CoagentPolicy, architectures
from tests.configs import OPTION_CRITIC, small, train_once, weights
from tests.rllib.building import built

SETTINGS = {"normalize_observations": True, "use_kl_loss": True, "kl_target": 1e-9, "lr": [[0, 0.01], [1000, 0.001]]}


def everything(algorithm):
    learner = algorithm.learner_group._learner
    moments = {
        name: [value.numpy().tolist() for state in optimizer.state.values() for value in state.values()]
        for name, optimizer in learner._named_optimizers.items()
    }
    return {
        "modules": {name: {k: v.tolist() for k, v in m.get_state().items()} for name, m in learner.module.items()},
        "runner": {k: v.tolist() for k, v in algorithm.env_runner.module["act"].get_state().items()},
        "moments": moments,
        "lr": [optimizer.param_groups[0]["lr"] for optimizer in learner._named_optimizers.values()],
        "kl": dict(learner.kl_coefficients),
        "iteration": algorithm.iteration,
    }


def actions(policy):
    env, taken = gym.make("CartPole-v1"), []
    for seed in range(5):
        observation, over = env.reset(seed=seed)[0], False
        policy.reset(seed)
        while not over:
            taken.append(policy.act(observation))
            observation, _, over, *_ = env.step(taken[-1])
    return taken


RESTORE = """
import pickle, sys
from ray.rllib.algorithms import Algorithm
from tests.rllib.test_checkpoints import everything
found = {}
for sampler in ("vector", "turns"):
    algorithm = Algorithm.from_checkpoint(f"{sys.argv[1]}/{sampler}")
    found[sampler] = everything(algorithm), algorithm.train()["env_runners"]
pickle.dump(found, open(f"{sys.argv[1]}/found", "wb"))
"""


@pytest.mark.slow
def test_a_new_process_goes_on_with_everything(build, tmp_path):
    saved = {}
    for sampler in ("vector", "turns"):
        algorithm = build(small(sampler=sampler, **SETTINGS))
        results = [algorithm.train() for _ in range(3)][-1]["env_runners"]
        algorithm.save_to_path(tmp_path / sampler)
        saved[sampler] = everything(algorithm), results
    subprocess.run([sys.executable, "-c", RESTORE, tmp_path], check=True)
    for sampler, (state, after) in pickle.loads((tmp_path / "found").read_bytes()).items():
        before, results = saved[sampler]
        assert before["kl"]["act"] == pytest.approx(0.2 * 1.5**3)
        assert before["runner"]["model.standardiser.count"][0] > 0
        assert state == before
        for key in ("num_env_steps_sampled", "num_episodes"):
            assert after[f"{key}_lifetime"] == results[f"{key}_lifetime"] + after[key]


@pytest.mark.contract
def test_a_checkpoint_trains_on_under_the_other_sampler(build, sampler, tmp_path):
    first = build(small(sampler=sampler, **SETTINGS))
    steps = first.train()["num_env_steps_sampled_lifetime"]
    first.save_to_path(tmp_path)
    second = build(small(sampler="turns" if sampler == "vector" else "vector", seed=1, **SETTINGS))
    second.restore_from_path(tmp_path)
    assert everything(second) == everything(first)
    assert 64 <= second.train()["num_env_steps_sampled_lifetime"] - steps < 68
    assert train_once(second)[0]["act"].any()


def test_an_earlier_checkpoint_takes_the_runner_back_too(build, sampler, tmp_path):
    algorithm = build(small(sampler=sampler))
    algorithm.train()
    algorithm.save_to_path(tmp_path)
    saved = everything(algorithm)
    algorithm.train()
    algorithm.restore_from_path(tmp_path)
    assert everything(algorithm) == saved


def test_another_networks_checkpoint_is_refused(build, tmp_path):
    build(small()).save_to_path(tmp_path)
    other = build(small(network=architectures.option_critic(3)))
    with pytest.raises(CoagentError, match="do not fit"):
        other.restore_from_path(tmp_path)


ACT = """
import sys, gymnasium as gym
from coagent_rllib import CoagentPolicy
{source}
print(actions(CoagentPolicy.load(sys.argv[1])))
assert not any(name.partition(".")[0] == "ray" for name in sys.modules)
"""


@pytest.mark.slow
@pytest.mark.exact_streams
def test_a_new_process_repeats_a_policys_actions_without_ray(build, tmp_path):
    algorithm = build(small(normalize_observations=True, lr=0.01))
    for _ in range(3):
        algorithm.train()
    algorithm.save_to_path(tmp_path)
    code = ACT.format(source=inspect.getsource(actions))
    other = subprocess.run([sys.executable, "-c", code, tmp_path], check=True, capture_output=True, text=True)
    policy = CoagentPolicy.from_algorithm(algorithm)
    assert other.stdout.strip() == str(actions(policy))
    # The statistics matter to those actions.
    for model in policy.models.values():
        model.standardiser = None
    assert other.stdout.strip() != str(actions(policy))


def test_a_policy_from_a_live_algorithm_is_a_copy(build):
    algorithm = build(small())
    policy, before = CoagentPolicy.from_algorithm(algorithm), weights(algorithm)["act"]
    algorithm.train()
    kept = np.concatenate([parameter.detach().numpy().ravel() for parameter in policy.models["act"].parameters()])
    assert (kept == before).all()
    assert (weights(algorithm)["act"] != before).any()


@pytest.mark.contract
def test_a_checkpoint_goes_to_its_path_on_the_given_filesystem(tmp_path):
    store = fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem())
    config = small().env_runners(env_to_module_connector=lambda *_: MeanStdFilter())
    with built(config.copy().coagents(sampler="turns")) as first, built(config.coagents(sampler="auto")) as second:
        first.train()
        assert first.save_to_path("bucket/run", filesystem=store) == "bucket/run"
        second.restore_from_path("bucket/run", filesystem=store)
        assert second.config.sampler == "turns"
        assert (weights(second)["act"] == weights(first)["act"]).all()
    assert CoagentPolicy.load(tmp_path / "bucket/run").network.order == OPTION_CRITIC.order
