"""Execution budgets."""

import gymnasium as gym
import numpy as np
import pytest

from coagent_rllib import CoagentError, Network, architectures
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.learning.update import prices
from tests.configs import small, toy, weights

LINEAR = {"model": "linear", "gate_model": "linear"}
QUICK = {
    "lr": 0.03,
    "gamma": 0.5,
    "num_envs_per_env_runner": 32,
    "train_batch_size_per_learner": 512,
    "minibatch_size": 256,
    "critic_model": "linear",
}


class Chase(gym.Env):
    """Pays `scale` for naming a bit that is drawn anew on each step, so every further decision helps."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)

    def __init__(self, config):
        self.scale = config.get("scale", 1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = self.bit = 0
        return 0, {}

    def step(self, action):
        reward, self.bit, self.steps = (
            self.scale * (action == self.bit),
            int(self.np_random.random() < 0.5),
            self.steps + 1,
        )
        return self.bit, float(reward), False, self.steps == 200, {}


def trained(algorithm, iterations, name="act"):
    """The rate and the price, as means over the last third."""
    found = [algorithm.train() for _ in range(iterations)][-iterations // 3 :]
    rates = [results["env_runners"]["execution_rate"][name] for results in found]
    return np.mean(rates), np.mean(
        [results["learners"]["__all_modules__"]["execution_price"][name] for results in found]
    )


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.01, 100])
def test_the_budget_is_kept_at_any_reward_scale_and_the_price_follows_the_scale(build, scale):
    network = architectures.learned_hold(0.2, period=2, **LINEAR)
    rate, price = trained(build(small(Chase, network, env_config={"scale": scale}, **QUICK)), 60)
    assert 0.15 < rate < 0.22
    assert 0.2 < price / scale < 1.6


def test_without_a_price_the_gate_would_decide_on_most_steps(build, monkeypatch):
    monkeypatch.setattr(prices, "_CEILING", 0)
    assert trained(build(small(Chase, architectures.learned_hold(0.2, **LINEAR), **QUICK)), 30)[0] > 0.4


def test_options_keep_a_budget_where_there_is_no_reward_at_all(build):
    network = architectures.option_critic(2, model="linear", execution_budget=0.1)
    assert trained(build(small(Chase, network, env_config={"scale": 0}, **QUICK)), 45, "option")[0] < 0.11


def test_a_checkpoint_keeps_the_price(build, sampler, tmp_path):
    config = small(Chase, architectures.learned_hold(0.1, period=2, **LINEAR), sampler)
    first, second = build(config), build(config)
    trained(first, 3)
    second.restore_from_path(first.save_to_path(tmp_path))
    assert second.learner_group._learner.prices == first.learner_group._learner.prices
    assert first.learner_group._learner.prices["act"].price > 0


def test_a_budget_that_first_steps_use_up_is_warned_of_and_leaves_learning_alone(build, monkeypatch):
    monkeypatch.setattr(prices, "_PATIENCE", 3)
    algorithm = build(small(toy("Fork"), architectures.learned_hold(0.1, **LINEAR), lr=0.05))
    with pytest.warns(CoagentWarning, match="over its execution_budget of 0.1, and its first steps"):
        assert trained(algorithm, 9)[1] == 0
    assert np.isfinite(weights(algorithm)["gate"]).all()


@pytest.mark.parametrize(
    ("arguments", "rate"), [({}, 0.5), ({"execution_budget": 0.1}, 0.1), ({"execution_budget": 0.1, "period": 4}, 0.25)]
)
def test_learned_hold_starts_at_its_period(arguments, rate):
    network = architectures.learned_hold(**arguments)
    assert network.coagents["gate"].model.prior == pytest.approx((1 - rate, rate))
    assert Network.from_dict(network.to_dict()) == network


def test_a_budget_needs_a_gate_that_learns(build):
    with pytest.raises(CoagentError, match=r"'act'.*needs a learned gate"):
        Network({"act": {"execute": 0.5, "execution_budget": 0.1}}, "act")
    with pytest.raises(CoagentError, match="its gate 'gate' is frozen"):
        build(small(network=architectures.learned_hold(0.1), policies_to_train=["act"]))


def test_evaluate_reports_decisions_and_multiply_adds(coagent):
    network = "network={architecture: learned_hold, execution_budget: 0.25, model: linear, gate_model: {hidden: [2]}}"
    coagent("train", "pendulum-option-critic", "--out", "run", "--set", network, "--set", "stop={env_steps: 1}")
    found = coagent("evaluate", "run", "--episodes", 5, "--json").json
    assert found["decisions"] == pytest.approx(200 * found["execution_rate"]["act"])
    assert found["multiply_adds"] == pytest.approx(3 * found["decisions"] + 200 * (4 * 2 + 2))
