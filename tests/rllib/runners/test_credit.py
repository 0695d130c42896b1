"""Credit for scripted rewards, through each sampler."""

import numpy as np
import pytest
import torch
from torch import nn

from coagent_rllib import Network
from coagent_rllib.learning.models import ModelOptions
from coagent_rllib.learning.models.critics import Critic
from coagent_rllib.learning.update.batch import CreditOptions, build_batch
from coagent_rllib.network.model import Model
from tests.configs import runner_of, small, toy, train_once


def managed(execute, substeps=1, **manager):
    coagents = {"manager": {"inputs": ["obs"], "output": 2, "execute": execute, **manager}}
    return Network({**coagents, "act": {"inputs": ["obs", "manager"]}}, "act", substeps=substeps)


class Tenfold(nn.Module):
    """A value of ten times the observation."""

    def forward(self, inputs):
        return 10 * inputs[:, None, :1]


def critic_of(wiring, kind):
    critic = Critic(wiring, kind, Model.read("linear"), ModelOptions())
    for head in critic.by_policy.values():
        head.body = Tenfold()
    return critic


def scripted(sampler, network, env="Script", envs=1, **script):
    return runner_of(small(toy(env), network, sampler, env_config=script, num_envs_per_env_runner=envs))


def signals(batch, name):
    return batch.policies[name].target.ravel().tolist()


@pytest.mark.parametrize("substeps", [1, 3])
def test_rewards_between_executions_are_discounted_by_env_steps(sampler, substeps):
    with scripted(sampler, managed({"every": 3 * substeps}, substeps), rewards=[1] * 6) as runner:
        rollouts, wiring = runner.rollouts(num_episodes=1), runner.wiring
    plain = build_batch(rollouts, wiring, None, CreditOptions(0.5, discount_weighting=False))
    assert signals(plain, "manager") == [1.75 + 1.75 / 8, 1.75]
    # A local critic's one-step target reaches from one execution to the next, where the value is 30.
    local = build_batch(rollouts, wiring, critic_of(wiring, "local"), CreditOptions(0.5, lambda_=0))
    assert local.critics["manager"].target.ravel().tolist() == [1.75 + 30 / 8, 1.75]


def test_one_execution_on_step_0_gets_the_last_reward(sampler):
    with scripted(sampler, managed(0, execute_first=True), rewards=[0, 0, 0, 8]) as runner:
        batch = build_batch(runner.rollouts(num_episodes=2), runner.wiring, None, CreditOptions(0.5))
    assert signals(batch, "manager") == [1, 1]


def test_an_execution_cost_is_taken_from_credit_but_not_from_the_return(sampler):
    with scripted(sampler, managed({"every": 2}, execution_cost=0.25), rewards=[1] * 3) as runner:
        rollouts = runner.rollouts(num_episodes=1)
    assert signals(build_batch(rollouts, runner.wiring, None, CreditOptions(1)), "act") == [2.5, 1.75, 0.75]
    assert rollouts[0].episodes.tolist() == [[3, 3]]


@pytest.mark.parametrize("kind", ["shared", "local"])
@pytest.mark.parametrize(
    ("terminates", "truncates", "bootstrap"), [(False, True, 30), (True, False, 0), (True, True, 0)]
)
def test_only_a_time_limit_bootstraps_and_from_the_true_last_observation(
    sampler, kind, terminates, truncates, bootstrap
):
    network = managed(0, execute_first=True)
    with scripted(sampler, network, rewards=[1] * 3, terminates=terminates, truncates=truncates) as runner:
        rollouts, wiring = runner.rollouts(num_timesteps=6), runner.wiring
    batch = build_batch(rollouts, wiring, critic_of(wiring, kind), CreditOptions(1))
    assert signals(batch, "manager") == [3 + bootstrap] * 2
    assert signals(batch, "act") == [3 + bootstrap, 2 + bootstrap - 10, 1 + bootstrap - 20] * 2


@pytest.mark.parametrize("substeps", [1, 3])
def test_a_local_critic_bootstraps_from_the_states_value_and_not_from_its_own(sampler, substeps):
    network = managed(0, substeps, execute_first=True, units=2)
    with scripted(sampler, network, rewards=[1] * 9) as runner:
        rollouts, wiring = runner.rollouts(num_timesteps=4), runner.wiring
    critic = Critic(wiring, "local", Model.read("linear"), ModelOptions())  # whose heads say 0
    critic.bootstrap.body = Tenfold()
    batch = build_batch(rollouts, wiring, critic, CreditOptions(1))
    assert signals(batch, "manager") == [4 + 40] * 2
    assert batch.critics[""].target.ravel().tolist() == np.repeat([44, 43, 42, 41], substeps).tolist()


@pytest.mark.parametrize("envs", [1, 3])
def test_a_period_longer_than_the_fragment_counts_everything_once(sampler, envs):
    with scripted(sampler, managed({"every": 50}), envs=envs, rewards=list(range(1, 106))) as runner:
        fragments = [runner.rollouts(num_timesteps=7 * envs) for _ in range(15)]
    batches = [build_batch(rollouts, runner.wiring, None, CreditOptions(0.5)) for rollouts in fragments]
    seen = {
        name: sorted(np.concatenate([b.policies[name].inputs[:, 0] for b in batches])) for name in ("manager", "act")
    }
    assert seen == {"manager": sorted([0, 50, 100] * envs), "act": sorted(list(range(105)) * envs)}
    rewards = np.concatenate([rollout.reward[rollout.valid] for rollouts in fragments for rollout in rollouts])
    assert sorted(rewards) == sorted(list(range(1, 106)) * envs)
    # Step 50 is the second of its fragment, which ends with step 55. Its γ^t counts from the episode's start.
    expected = 0.5**50 * sum(0.5**k * (51 + k) for k in range(6))
    assert signals(batches[7], "manager") == pytest.approx([expected] * envs, rel=1e-9, abs=0)


@pytest.mark.parametrize("length", [1, 4, 5, 6])
def test_episodes_about_as_long_as_the_fragment(sampler, length):
    with scripted(sampler, managed(0.5), rewards=[1] * length) as runner:
        rollouts = [rollout for _ in range(12) for rollout in runner.rollouts(num_timesteps=5)]
    assert [rollout.env_steps() for rollout in rollouts] == [5] * 12
    assert np.concatenate([rollout.episodes for rollout in rollouts]).tolist() == [[length, length]] * (60 // length)
    batch = build_batch(rollouts, runner.wiring, critic_of(runner.wiring, "shared"), CreditOptions(1))
    expected = []
    for step in range(60):
        left, room = length - step % length, 5 - step % 5
        expected.append(left if left <= room else room + 10 * (step % length + room))
    assert batch.critics[""].target.ravel().tolist() == expected


@pytest.mark.parametrize("critic", ["shared", "local"])
def test_a_coagent_that_never_executes_stays_as_it_is(build, sampler, critic):
    """It executes in the first batch, so that Adam has momentum to spend in the second."""
    config = small(toy("Script"), managed({"every": 900}), sampler, critic=critic, entropy_coeff=0.1, use_kl_loss=True)
    algorithm = build(config.environment(env_config={"rewards": list(range(1000))}))
    assert train_once(algorithm)[0]["manager"].any()
    moved, _ = train_once(algorithm)
    assert not moved["manager"].any()
    assert moved["act"].any()
    assert np.isfinite(moved["act"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("amount", [{"num_episodes": 12}, {}], ids=["evaluation", "whole-episode batches"])
def test_whole_episodes_do_not_favour_short_ones(sampler, amount):
    config = small(toy("Lottery"), managed(1), sampler, num_envs_per_env_runner=8, batch_mode="complete_episodes")
    with runner_of(config.training(train_batch_size_per_learner=32)) as runner:
        lengths = np.concatenate([r.episodes[:, 1] for _ in range(10) for r in runner.rollouts(**amount)])
    stderr = 10 / len(lengths) ** 0.5
    assert abs(lengths.mean() - 11) < 3.5 * stderr
    # The first to finish, as RLlib would keep them, are too short by the same measure.
    with runner_of(config.copy(copy_frozen=False).env_runners(batch_mode="truncate_episodes")) as runner:
        first = [runner.rollouts(num_timesteps=32, force_reset=True)[0].episodes[:, 1] for _ in range(10)]
    assert np.concatenate(first).mean() < 11 - 3.5 * stderr


def test_an_env_may_reuse_its_buffer_and_pay_in_numpy_scalars(sampler):
    with scripted(sampler, managed(1), "Thrifty", terminates=False, truncates=True) as runner:
        rollouts, wiring = runner.rollouts(num_timesteps=6), runner.wiring
    with torch.no_grad():
        batch = build_batch(rollouts, wiring, critic_of(wiring, "shared"), CreditOptions(1))
    assert batch.policies["act"].inputs[:, 0].tolist() == [0, 1, 2] * 2
    assert batch.critics[""].target.ravel().tolist() == [36, 35, 33] * 2
