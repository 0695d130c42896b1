"""Whatever happens to the runners, the learner gets only what its own weights drew, and the run goes on or ends."""

import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import ray

from coagent_rllib import Network
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.rllib import CoagentPGConfig
from coagent_rllib.rllib.base_runner import weights_in
from tests.configs import runner_of, small, toy, train_once, weights


def dropped(results):
    return results["learners"]["__all_modules__"]["num_env_steps_dropped"]


@pytest.mark.contract
def test_a_batch_that_other_weights_drew_is_dropped_and_counted(build, sampler):
    algorithm = build(small(toy("Script"), sampler=sampler, env_config={"rewards": [1] * 1000}))
    runner = algorithm.env_runner
    stale, greedy = runner.sample(num_timesteps=40), runner.sample(num_timesteps=24, explore=False)
    assert dropped(algorithm.train()) == 0
    before = weights(algorithm)
    with pytest.warns(CoagentWarning, match="a whole batch was dropped"):
        algorithm.learner_group.update(episodes=stale)
    np.testing.assert_equal(weights(algorithm), before)
    mixed = [*stale, *greedy, *runner.sample(num_timesteps=8), *runner.sample(num_timesteps=4, explore=False)]
    counts = algorithm.learner_group.update(episodes=mixed)[0]["__all_modules__"]
    assert (counts["num_env_steps_dropped"].peek(), counts["num_env_steps_trained"].peek()) == (68, 8)


def test_turns_taken_before_a_cut_are_scored_only_under_their_own_weights():
    network = Network({"first": {"output": 2}, "act": {"inputs": ["first"]}}, "act")
    for change, missing in ((0, False), (1, True)):
        with runner_of(small(toy("Lottery"), network, "turns", num_envs_per_env_runner=8)) as runner:
            runner.rollouts(num_timesteps=30)
            runner.module["act"].model.body.layers[0].bias.data.add_(change)
            (rollout,) = runner.rollouts(num_timesteps=30)
        assert len(rollout.executions("act")) == rollout.valid.sum()
        assert (len(rollout.executions("first")) < rollout.valid.sum()) == missing


def test_weights_changed_behind_the_runners_back_cost_no_batch(build):
    algorithm = build(small())
    algorithm.learner_group.set_weights(build(small(seed=1)).get_weights())
    assert dropped(algorithm.train()) == 0


@pytest.mark.slow
@pytest.mark.contract
def test_a_runner_that_ray_restarts_unnoticed_draws_with_the_learners_weights(build):
    algorithm = build(small(num_env_runners=1, broadcast_env_runner_states=False, merge_env_runner_states=False))
    group = algorithm.env_runner_group
    assert len(set(group.foreach_env_runner(weights_in))) == 1
    algorithm.train()
    actor = group._worker_manager.actors()[1]
    ray.kill(actor, no_restart=False)
    deadline, trained = time.monotonic() + 120, weights_in(algorithm.env_runner)
    while True:
        assert time.monotonic() < deadline
        try:
            if ray.get(actor.apply.remote(weights_in)) != trained:
                break
        except ray.exceptions.RayError:
            time.sleep(0.2)
    moved, rollouts = train_once(algorithm)
    assert {rollout.drawn_by for rollout in rollouts} == {trained}
    assert moved["act"].any()


class Obedient(gym.Wrapper):
    """On the last runner, it stands still while the file `stall` exists, and raises an error while `fail` does."""

    def __init__(self, config):
        super().__init__(gym.make("CartPole-v1"))
        self.folder = Path(config["folder"]) if config.worker_index == config.num_workers else None

    def step(self, action):
        while self.folder and (self.folder / "stall").exists():
            time.sleep(0.05)
        if self.folder and (self.folder / "fail").exists():
            raise OSError("the simulator is gone")
        return super().step(action)


@pytest.mark.slow
@pytest.mark.usefixtures("local_ray")
def test_an_env_that_raises_on_a_remote_runner_ends_the_command(coagent):
    settings = [f"env={toy('Faulty')}", "env_config={after: 200, what: error}", "config.num_env_runners=1"]
    done = coagent("train", "cartpole-option-critic", *(f"--set={setting}" for setting in settings), code=1)
    assert "RuntimeError: the simulator is gone" in done.err


@pytest.mark.slow
@pytest.mark.contract
def test_training_goes_on_beside_a_stalled_runner_and_drops_its_late_reply(build, tmp_path):
    algorithm = build(small(Obedient, env_config={"folder": tmp_path}, num_env_runners=2, sample_timeout_s=3))
    (tmp_path / "stall").touch()
    try:
        trained = [algorithm.train()["learners"]["__all_modules__"]["num_env_steps_trained"] for _ in range(3)]
    finally:
        (tmp_path / "stall").unlink()
    assert min(trained) >= 64
    algorithm.env_runner_group.foreach_env_runner(lambda runner: None)  # returns once the late reply has been sent
    assert [dropped(algorithm.train()) for _ in range(2)] == [32, 0]


@pytest.mark.slow
def test_a_runner_whose_env_fails_is_restarted_until_that_is_hopeless(build, tmp_path):
    config = small(Obedient, env_config={"folder": tmp_path}, num_env_runners=1, delay_between_env_runner_restarts_s=0)
    algorithm = build(config)
    (tmp_path / "fail").touch()
    with pytest.raises(OSError, match="the simulator is gone"):
        [algorithm.train() for _ in range(200)]
    assert algorithm.env_runner_group.num_remote_worker_restarts() >= 1
    (tmp_path / "fail").unlink()
    assert train_once(algorithm)[0]["act"].any()


LOCAL = {"evaluation_interval": 1}
AUTO = LOCAL | {"evaluation_num_env_runners": 1, "evaluation_parallel_to_training": True, "evaluation_duration": "auto"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "settings"),
    [
        pytest.param("vector", {}, id="vector-on the training runner", marks=pytest.mark.contract),
        pytest.param("vector", LOCAL, id="vector-local"),
        pytest.param("vector", AUTO, id="vector-auto", marks=pytest.mark.contract),
        pytest.param("turns", {}, id="turns-on the training runner"),
        pytest.param("turns", LOCAL, id="turns-local"),
        pytest.param("turns", AUTO, id="turns-auto"),
    ],
)
def test_evaluation_by_time_steps_does_not_favour_short_episodes(build, sampler, settings):
    settings = {"evaluation_duration": 32, "evaluation_duration_unit": "timesteps", **settings}
    algorithm = build(small(toy("Lottery"), sampler=sampler, num_envs_per_env_runner=16, **settings))
    count = total = 0
    for _ in range(8):
        results = algorithm.train()["evaluation"] if "evaluation_interval" in settings else algorithm.evaluate()
        count += results["env_runners"]["num_episodes"]
        total += results["env_runners"]["num_episodes"] * results["env_runners"]["episode_len_mean"]
    assert abs(total / count - 11) < 3.5 * 10 / count**0.5 < 4  # cut at the last step, every episode would last 1


def test_evaluation_by_time_steps_ends_on_an_endless_env(build, sampler, monkeypatch):
    monkeypatch.setattr("coagent_rllib.rllib.base_runner._LONGEST_EPISODE", 50)
    settings = {"evaluation_interval": 1, "evaluation_duration": 32, "evaluation_duration_unit": "timesteps"}
    algorithm = build(small(toy("Noise"), sampler=sampler, **settings))
    with pytest.warns(CoagentWarning, match="Give the env a time limit"):
        assert algorithm.evaluate()["env_runners"]["num_env_steps_sampled"] == 32


class Door(gym.Env):
    """Action 0 ends the episode at once. Action 1 leads through 8 steps to a reward of 1, so dJ/dθ is 0.25."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, config=None):
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        return 0, float(self.steps == 8), bool(action == 0 or self.steps == 8), False, {}


@pytest.mark.slow
@pytest.mark.parametrize("planned", [True, False])
def test_the_mean_step_of_pg_is_the_gradient_on_a_small_batch(build, planned):
    network = Network({"act": {"model": "tabular", "execute": 0, "execute_first": True}}, "act")
    settings = {"gamma": 1, "lr": 1e-6, "optimizer": {"type": "sgd"}, "train_batch_size_per_learner": 12}
    algorithm = build(small(Door, network, kind=CoagentPGConfig, critic="none", num_envs_per_env_runner=1, **settings))
    if not planned:  # episodes until the batch is full
        algorithm._collect = algorithm.env_runner.collect
        algorithm.metrics.log_value(("env_runners", "num_env_steps_sampled_lifetime"), 1, reduce="lifetime_sum")
    logits = [0.0]
    for _ in range(500):
        algorithm.training_step()
        logits.append(float(algorithm.env_runner.module["act"].model.body.logits.detach().ravel()[1]))
    steps = np.diff(logits) / 1e-6
    assert (abs(steps.mean() - 0.25) < 3.5 * steps.std() / len(steps) ** 0.5) == planned
