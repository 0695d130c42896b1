"""A team's reward: the mean, the sum, that of some agents, or each agent's own."""

import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from coagent_rllib import CoagentError, CoagentPolicy, Network, aec_env, architectures, exact_gradient, joint_env
from coagent_rllib import parallel_env as coagent_parallel_env
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.learning.update.batch import CreditOptions, build_batch
from tests.configs import mean_return, runner_of, small
from tests.simulators.teams.crews import Crew, Rivals, Salaries

BOTH = ["a", "b"]


def team(agents=BOTH, **settings):
    return architectures.team(agents, model="tabular", **settings)


@pytest.mark.parametrize(("reward", "reported"), [("mean", 8), ("sum", 16), (["b"], 4), ("own", 8)])
def test_returns_are_reported_for_the_team_and_by_agent(build, sampler, reward, reported):
    results = build(small(Salaries, team(reward=reward), sampler)).train()["env_runners"]
    assert (results["episode_return_mean"], results["agent_episode_returns_mean"]) == (reported, {"a": 12, "b": 4})


@pytest.mark.parametrize(("reward", "first"), [("sum", {"a": 7.5, "b": 7.5}), ("own", {"a": 5.625, "b": 1.875})])
def test_credit_comes_from_the_reward_that_was_named(sampler, reward, first):
    with runner_of(small(Salaries, team(reward=reward), sampler, num_envs_per_env_runner=1)) as runner:
        batch = build_batch(runner.rollouts(num_episodes=1), runner.wiring, None, CreditOptions(0.5))
    assert {name: rows.target[0].item() for name, rows in batch.policies.items()} == first


@pytest.mark.parametrize("critic", ["shared", "local"])
def test_rivals_each_learn_their_own_best_move(build, critic):
    algorithm = build(small(Rivals, team(reward="own"), critic=critic, lr=0.1, credit="sampled"))
    for _ in range(10):
        algorithm.train()
    policy, info = CoagentPolicy.from_algorithm(algorithm), {agent: {"acts": True} for agent in BOTH}
    assert np.mean([policy.act({"a": 0, "b": 1}, info) == {"a": 1, "b": 0} for _ in range(100)]) > 0.8


def test_each_own_reward_has_a_value_and_a_scale_of_its_own(build):
    class Unequal(Crew):
        def pay(self, actions):
            return {"a": 1000.0 * self.seen["a"], "b": 0.001 * self.seen["b"]}

    algorithm = build(small(Unequal, team(reward="own"), gamma=0, lr=0.01, train_batch_size_per_learner=256))
    for _ in range(6):
        algorithm.train()
    critic, wiring = algorithm.learner_group._learner.critic.by_policy[""], algorithm.learner_group._learner.wiring
    states = np.ones((2, len(wiring.critic_columns)), np.float32)
    states[1, :2] = -1
    np.testing.assert_allclose(critic.predict(states)[:, 1:] / [1000, 0.001], [[1, 1], [0, 0]], atol=0.15)


@pytest.mark.slow
def test_32_independent_agents_learn_as_fast_as_one_only_on_their_own_rewards(build):
    def share_right(count, reward):
        agents = list(range(count))
        sizes = {"train_batch_size_per_learner": 256, "minibatch_size": 128, "lr": 0.05, "gamma": 0.5}
        algorithm = build(small(Crew, team(agents, reward=reward), env_config={"possible_agents": agents}, **sizes))
        return [mean_return(algorithm.train()) for _ in range(5)][-1] / Crew.length

    alone, error = share_right(1, "own"), (0.25 / 400) ** 0.5
    assert share_right(32, "own") > alone - 3 * error > share_right(32, "mean")


def test_pettingzoo_agents_are_paid_the_same_way():
    for reward, paid in (("sum", {"a": 4, "b": 4}), ("own", {"a": 3, "b": 1})):
        turns, at_once = aec_env(Salaries(), team(reward=reward)), coagent_parallel_env(Salaries(), team(reward=reward))
        turns.reset(), at_once.reset(), turns.step(0), turns.step(0)
        assert turns.rewards == at_once.step({"a": 0, "b": 0})[1] == paid


@pytest.mark.slow
def test_rewards_that_cancel_are_pointed_out_unless_each_has_its_own(build, sampler):
    with pytest.warns(CoagentWarning, match="rewards cancel.*reward='own'"):
        build(small(Rivals, team(), sampler, num_envs_per_env_runner=1)).train()
    with warnings.catch_warnings(action="error", category=CoagentWarning):
        for env, reward in ((Rivals, "own"), (Rivals, ["a"]), (Crew, "mean")):
            build(small(env, team(reward=reward), sampler)).train()


def test_a_reward_under_a_key_that_is_no_agent_is_pointed_out():
    env = joint_env(Crew(pay=lambda actions: {"team": 1.0, "a": 1.0}))
    env.reset()
    with pytest.warns(CoagentWarning, match="a reward under 'team', which is no agent"):
        assert env.step({"a": 0, "b": 0})[1] == 0.5


def test_a_wrapper_of_the_joint_reward_reaches_the_sum_and_is_pointed_out_otherwise(build):
    def scaled(config):
        return gym.wrappers.TransformReward(joint_env(Salaries()), lambda reward: 10 * reward)

    def paid(reward):
        env = coagent_parallel_env(scaled(None), team(reward=reward))
        env.reset()
        return env.step({"a": 0, "b": 0})[1]["a"]

    assert paid("sum") == 40
    with pytest.warns(CoagentWarning, match="If a wrapper changes the reward"):
        assert paid("own") == 3


def test_a_callback_that_changes_rewards_is_told_that_own_ones_stay(build):
    def bonus(*, episode, **_):
        episode.set_rewards(new_data=9.0, at_indices=-1)

    with pytest.warns(CoagentWarning, match="learn from a reward of their own"):
        build(small(Salaries, team(reward="own")).callbacks(on_episode_step=bonus)).train()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: team(reward="total"), "reward is 'total'. Use mean, sum, own, or a list"),
        (lambda: team(reward=["a", "c"]), "reward names no agent: 'c'"),
        (lambda: team(reward="sum", team_reward=["a"]), "Keep one"),
        (lambda: architectures.option_critic(team_reward="own"), "team_reward is 'own'. Use mean, sum, or a list"),
        (
            lambda: small(network=architectures.option_critic(team_reward="sum")).build_algo().train(),
            "Use a multi-agent env",
        ),
        (lambda: small(Salaries, team(team_reward=["c"])).build_algo().train(), "team_reward names no agent: 'c'"),
    ],
)
def test_a_reward_that_cannot_be_read_is_refused(make, words):
    with pytest.raises(CoagentError, match=words):
        make()


def test_what_needs_one_reward_says_so(coagent):
    network = {
        "coagents": {"act": {"inputs": ["obs"], "model": "tabular", "reward": {"info": "mine"}}},
        "action": "act",
    }
    with pytest.raises(CoagentError, match="coagent 'act' learns from a reward of its own"):
        exact_gradient(gym.make("FrozenLake-v1"), Network.from_dict(network), 0.9)
    Path("own.yaml").write_text(f"env: FrozenLake-v1\nnetwork: {network}\n")
    assert "one critic" in coagent("train", "own.yaml", "--set", "algorithm=actor_critic", code=2).err
    assert "coagent 'act': its reward info['mine'] is missing" in coagent("train", "own.yaml", code=2).err


@pytest.mark.slow
def test_every_command_keeps_to_the_teams_reward(coagent):
    Path("crew.yaml").write_text(
        "env: pettingzoo/tests.simulators.teams.crews\nenv_config: {kind: Salaries}\n"
        "network: {architecture: team, reward: sum}\n"
        "stop: {env_steps: 32}\nconfig: {train_batch_size_per_learner: 32, num_envs_per_env_runner: 2, num_epochs: 1}"
    )
    assert coagent("train", "crew.yaml", "--out", "run", "--json").json["return"] == 16
    found = coagent("evaluate", "run", "--episodes", 3, "--json").json
    assert (found["return"], found["agent_returns"]) == (16, {"a": 12, "b": 4})
    assert coagent("inspect", "run", "--episodes", 1, "--json").json["returns"] == [16]
    baselines = ["--baselines", "ippo", "ippo-async", "flat"]
    arms = coagent("compare", "crew.yaml", *baselines, "--seeds", 1, "--out", "all", "--json").json["arms"]
    assert [arm["returns"] for arm in arms.values()] == [[16]] * 4
    assert {line.split(",")[-2] for line in Path("all/raw.csv").read_text().splitlines()[1:]} == {"16"}


@pytest.mark.parametrize(("reward", "earned"), [("mean", 2), ("sum", 4), (["b"], 1)])
def test_a_trained_policy_reads_the_last_reward_as_training_did(build, reward, earned):
    read, data = set(), team(reward=reward).to_dict()
    note = lambda inputs: read.add(float(inputs["reward@last"])) or 0
    data["coagents"]["witness"] = {"inputs": ["reward@last"], "output": 2, "function": note}
    (algorithm := build(small(Salaries, Network.from_dict(data)))).train()
    assert read == {0, earned}
    read.clear()
    policy, env = CoagentPolicy.from_algorithm(algorithm), joint_env(Salaries())
    observation, paid, _, _, info = env.step(policy.act(*env.reset(seed=0)))
    policy.act(observation, info, reward=paid)
    assert read == {0, earned}
