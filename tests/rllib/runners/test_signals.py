"""Envs that keep their own time, through each sampler, the PettingZoo envs and the saved policy."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from pettingzoo.test import api_test
from ray.rllib.connectors.env_to_module import FlattenObservations, MeanStdFilter

from coagent_rllib import CoagentPolicy, Network, aec_env, comdp, parallel_env
from coagent_rllib.learning.update.batch import CreditOptions, build_batch
from tests.configs import runner_of, small, train_once


class Junction(gym.Env):
    """Asks each of two lights now and then, and refuses an illegal answer. Its last step says nothing of either."""

    action_space = spaces.Dict(north=spaces.Discrete(3), south=spaces.MultiDiscrete([2, 3]))
    observation_space = spaces.Dict(t=spaces.Box(0, 99, (1,)), legal=spaces.MultiBinary(3))
    asked = 0

    def __init__(self, config=None):
        self.lasts = (config or {}).get("lasts", [2])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self._show()

    def step(self, action):
        if self.info["north"]["acts"]:
            assert self.legal[action["north"]], "illegal action"
            Junction.asked += 1
        if self.info["south"]["acts"]:
            assert all(mask[part] for mask, part in zip(self.info["south"]["legal"], action["south"], strict=True))
        elapsed, self.t = self.lasts[self.t % len(self.lasts)], self.t + 1
        observation, info = self._show()
        over = self.t == 6
        return observation, float(self.t + action["north"]), over, False, {} if over else {**info, "elapsed": elapsed}

    def _show(self):
        draw = self.np_random.integers
        self.legal = np.int8(np.arange(3) != draw(3))
        self.info = {"north": {"acts": bool(draw(2))}, "south": {"acts": int(draw(2))}}
        if self.info["south"]["acts"]:
            self.info["south"]["legal"] = ([1, int(draw(2))], np.arange(3) != draw(3))
        return {"t": np.float32([self.t]), "legal": self.legal}, self.info


def lights(**settings):
    north = {"inputs": ["obs"], "execute": {"flag": {"info": ["north", "acts"]}}, "mask": {"key": "legal"}}
    south = {"inputs": ["obs"], "execute": {"flag": {"info": ["south", "acts"]}}, "mask": {"info": ["south", "legal"]}}
    return Network({"north": north, "south": south}, {"north": "north", "south": "south"}, **settings)


TIMED = lights(duration={"info": "elapsed"})


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_executions_are_the_envs_own_decisions_and_all_are_legal(build, sampler, mode):
    algorithm, Junction.asked = (
        build(
            small(
                Junction,
                TIMED,
                sampler,
                gym_env_vectorize_mode=mode,
                batch_mode="complete_episodes",
                num_envs_per_env_runner=1,
            )
        ),
        0,
    )
    assert algorithm.train()["env_runners"]["num_agent_steps_sampled"]["north"] == Junction.asked > 10


def test_signals_are_read_before_a_filter_in_training_and_by_the_saved_policy(build, tmp_path):
    config = small(Junction, TIMED).env_runners(
        env_to_module_connector=lambda *_: [FlattenObservations(), MeanStdFilter()]
    )
    algorithm = build(config)
    algorithm.train()
    policy, env, Junction.asked = CoagentPolicy.load(algorithm.save_to_path(tmp_path)), Junction(), 0
    for seed in range(20):
        (observation, info), over = env.reset(seed=seed), False
        policy.reset(seed)
        while not over:
            observation, _, over, _, info = env.step(policy.act(observation, info))
    assert Junction.asked > 30
    others = comdp(Junction(), policy, "south")  # which plays north, whose mask is a key of the observation
    for seed in range(20):
        _, info = others.reset(seed=seed)
        others.step(others.action_space.sample(info["action_mask"]))


@pytest.mark.slow
@pytest.mark.parametrize("critic", ["shared", "local"])
@pytest.mark.parametrize("substeps", [1, 2])
def test_a_duration_of_k_is_gamma_and_lambda_to_the_power_k(build, sampler, critic, substeps):
    def moved(gamma, lambda_, **duration):
        settings = {"gamma": gamma, "lambda_": lambda_, "critic": critic, "discount_weighting": True}
        config = small(Junction, lights(substeps=substeps, **duration), sampler, env_config={"lasts": [3]}, **settings)
        algorithm = build(config.training(optimizer={"type": "sgd"}, lr=0.1))
        algorithm.train()  # so that the critic is no longer 0
        return np.concatenate(list(train_once(algorithm)[0].values()))

    timed = moved(0.9, 0.8, duration={"info": "elapsed"})
    np.testing.assert_allclose(timed, moved(0.9**3, 0.8**3), atol=1e-6)
    assert np.abs(timed - moved(0.9**3, 0.8)).max() > 1e-4


@pytest.mark.slow
def test_credit_counts_elapsed_time(sampler):
    lasts = [1, 0, 2.5, 0.5]
    network = Network(
        {
            "north": {"mask": {"key": "legal"}},
            "south": {"mask": {"info": ["south", "legal"]}, "execute": {"flag": {"info": ["south", "acts"]}}},
        },
        ["north", "south"],
        duration={"info": "elapsed"},
    )
    with runner_of(small(Junction, network, sampler, env_config={"lasts": lasts})) as runner:
        (rollout,) = runner.rollouts(num_episodes=1)
    rewards, times = rollout.reward[rollout.valid], np.array([0, 1, 1, 3.5, 4, 5])
    expected = np.cumsum((0.5**times * rewards)[::-1])[::-1]
    found = build_batch([rollout], runner.wiring, None, CreditOptions(0.5)).policies["north"].target
    np.testing.assert_allclose(found.ravel(), expected)


def test_the_critic_sees_the_flags():
    with runner_of(small(Junction, TIMED)) as runner:
        (rollout,) = runner.rollouts(num_timesteps=40)
    flags = np.concatenate([rollout.executed[name] for name in ("north", "south")], axis=-1)
    np.testing.assert_equal(rollout.board[..., runner.wiring.critic_columns[-2:]], flags)


def test_the_pettingzoo_envs_pass_their_checkers_and_report_durations():
    api_test(aec_env(Junction(), TIMED))
    env = parallel_env(Junction({"lasts": [1.5]}), TIMED)
    _, infos = env.reset(seed=0)
    infos = env.step({a: env.action_space(a).sample(infos[a]["action_mask"]) for a in env.agents})[-1]
    assert infos["north"]["duration"] == 1.5


def test_a_comdp_discounts_by_time():
    env = comdp(Junction({"lasts": [3]}), TIMED, "north", gamma=0.9)
    _, info = env.reset(seed=1)
    *_, over, _, info = env.step(env.action_space.sample(info["action_mask"]))
    assert not over
    assert info["discount"] == pytest.approx(0.9 ** (3 * info["env_steps"]))
