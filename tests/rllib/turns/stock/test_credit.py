"""What stock PPO's loss is given: who counts, and with which advantage."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.rllib.connectors.connector_v2 import ConnectorV2

from coagent_rllib import Network
from coagent_rllib.learning.update.credit import turn_returns
from coagent_rllib.rllib import ExecutionMaskCallback
from tests.rllib.turns.stock.configs import ENVS, ONE_STEP, NoMask, learner_of, stock, weights, with_module

both_envs = pytest.mark.parametrize("kind", ENVS)
SEES = {"inputs": ["obs"]}
PAIR = Network({"slow": {**SEES, "output": 2, "execute": {"every": 3}}, "act": {"inputs": ["obs", "slow"]}}, "act")


class Count(gym.Env):
    """Shows the step, and pays 1 more than that. Even steps last 2. Action 2 is legal, and one of the others."""

    observation_space, action_space = Box(0, np.inf, (1,), np.float32), Discrete(3)

    def __init__(self, length=6, terminates=True):
        self.length, self.terminates = length, terminates

    def show(self, **info):
        legal = np.array([self.t % 2, 1 - self.t % 2, 1])
        return np.array([self.t], np.float32), {"legal": legal, "asks": self.t % 3 == 0, "half": self.t / 2, **info}

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return self.show()

    def step(self, action):
        self.t += 1
        (observation, info), over = self.show(took=1.0 + self.t % 2), self.t == self.length
        return observation, float(self.t), over and self.terminates, over and not self.terminates, info


def given(algorithm, name, *columns, executions=True):
    """Trains once, and returns those columns of a module's batch."""
    algorithm.train()
    batch = learner_of(algorithm).given[name]
    rows = batch["loss_mask"] if executions else batch["coagent_is_turn"]
    return [(batch["obs"][..., 0] if column == "step" else batch[column])[rows].numpy() for column in columns]


def value_is(algorithm, slope=0.0, constant=0.0):
    for module in learner_of(algorithm).module.values():
        module.value.weight.detach()[0, 0], module.value.bias.detach()[0] = slope, constant


@both_envs
@pytest.mark.contract
def test_only_executions_count_and_they_earn_every_steps_reward_in_the_envs_time(build, kind):
    network = Network(PAIR.coagents, "act", duration={"info": "took"})
    config = stock(Count, network, kind, **ONE_STEP, gamma=0.5, lambda_=1.0, batch_mode="complete_episodes")
    steps, targets, advantages = given(build(with_module(config)), "slow", "step", "value_targets", "advantages")
    from_3 = 4 + 0.5 * (5 + 0.25 * 6)
    from_0 = 1 + 0.25 * (2 + 0.5 * (3 + 0.25 * from_3))
    assert steps.tolist() == [0, 3] * (len(steps) // 2)
    assert targets == pytest.approx([from_0, from_3] * (len(steps) // 2))
    assert advantages == pytest.approx([-1, 1] * (len(steps) // 2))


@both_envs
@pytest.mark.parametrize("coagents", [PAIR.coagents, {"act": SEES}], ids=["pair", "alone"])
@pytest.mark.contract
def test_every_turn_is_learned_from_once_wherever_the_batch_is_cut(build, kind, coagents):
    """The value of a step is minus its number, and the limit is no termination."""
    network = Network(coagents, "act")
    config = stock(lambda: Count(5, False), network, kind, **ONE_STEP, gamma=0.5, lambda_=0.0, lr=0.0)
    algorithm = build(with_module(config).training(train_batch_size_per_learner=7))
    value_is(algorithm, slope=-1)
    steps, targets = np.concatenate([given(algorithm, "act", "step", "value_targets") for _ in range(12)], axis=1)
    assert steps.tolist() == [step % 5 for step in range(len(steps))]
    assert len(steps) >= 12 * 7 // len(coagents) - 1
    assert targets == pytest.approx((steps + 1) * 0.5)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({"every": 3}, 1 + 2 + 3 + 0.5 * 100 + 0.5 * (4 + 5 + 6)),
        ({"flag": {"info": "asks"}}, 1 + 50 + 0.5 * (2 + 50 + 0.5 * (3 + 50 + 0.5 * (4 + 50 + 0.5 * (5 + 50 + 3))))),
    ],
    ids=["a held output that acts on", "an action that the env asked for"],
)
def test_the_value_of_an_idle_turn_is_read_only_where_the_held_output_is_in_the_envs_state(build, rule, expected):
    network = Network({"act": {**SEES, "execute": rule}}, "act")
    config = stock(Count, network, **ONE_STEP, gamma=1.0, lambda_=0.5, batch_mode="complete_episodes")
    value_is(algorithm := build(with_module(config)), constant=100)
    assert given(algorithm, "act", "value_targets")[0][0] == pytest.approx(expected)


def test_lambda_shortens_no_credit_before_the_delivery(build):
    network = Network({"act": {**SEES, "latency": 2, "concurrency": 2}}, "act")
    config = stock(Count, network, **ONE_STEP, gamma=0.5, lambda_=0.0, batch_mode="complete_episodes")
    value_is(algorithm := build(with_module(config)), constant=80)
    expected = [t + (t + 1) / 2 + (t + 2) / 4 + 80 / 8 for t in (1, 2, 3)] + [4 + 5 / 2 + 6 / 4, 5 + 6 / 2, 6]
    assert given(algorithm, "act", "value_targets")[0][:6] == pytest.approx(expected)


def test_with_a_trace_of_1_a_latency_changes_no_return():
    reward, discount, values, bootstrap = np.random.default_rng(0).random((4, 20))
    arrays = reward, discount, np.arange(20) % 5 == 4, values, np.ones(20), bootstrap
    np.testing.assert_allclose(turn_returns(*arrays, np.arange(20) % 4), turn_returns(*arrays, np.zeros(20, int)))


@both_envs
def test_on_a_flat_policy_the_targets_are_those_of_rllibs_own_gae(build, kind):
    found = []
    for callback in (ExecutionMaskCallback, RLlibCallback):
        config = stock("CartPole-v1", Network({"act": SEES}, "act"), kind, callback, **ONE_STEP, lambda_=0.8)
        found.append(given(build(config), "act", "value_targets")[0])
    np.testing.assert_allclose(*found, rtol=1e-5)


@both_envs
def test_costs_and_own_rewards_are_learned_from_and_only_the_envs_return_is_reported(build, kind):
    slow = {**SEES, "output": 2, "execute": {"every": 3}, "execution_cost": 0.25, "reward": {"info": "half"}}
    network, returns = Network({"slow": slow, "act": SEES}, "act"), []
    config = stock(Count, network, kind, **ONE_STEP, gamma=0.0, train_batch_size_per_learner=53)
    config.callbacks(on_episode_end=lambda episode, prev_episode_chunks, **_: returns.append(episode.get_return()))
    algorithm = build(with_module(config))
    for _ in range(3):
        results = algorithm.train()["env_runners"]
        assert (results["episode_return_min"], results["episode_return_max"]) == (21, 21)
        assert results["execution_rate"] == {"act": 1, "slow": pytest.approx(1 / 3, abs=0.03)}
    assert returns[0] == 21
    for name, share in (("slow", 0.5), ("act", 1)):
        steps, targets = given(algorithm, name, "step", "value_targets")
        assert targets == pytest.approx(share * (steps + 1) - 0.25 * (steps % 3 == 0))


class Double(ConnectorV2):
    def __call__(self, *, batch, episodes, **kwargs):
        for episode in self.single_agent_episode_iterator(episodes, agents_that_stepped_only=False):
            episode.set_rewards(new_data=2 * episode.get_rewards())
        return batch


@both_envs
def test_a_users_learner_connector_sees_and_changes_every_coagents_reward(build, kind):
    config = stock(Count, PAIR, kind, **ONE_STEP, gamma=0.0).training(learner_connector=lambda *_: Double())
    algorithm = build(with_module(config))
    for name in ("slow", "act"):
        steps, targets = given(algorithm, name, "step", "value_targets")
        assert targets == pytest.approx(2 * (steps + 1))
    assert algorithm.train()["env_runners"]["episode_return_max"] == 21


@pytest.mark.slow
@both_envs
@pytest.mark.parametrize("model", [{}, {"vf_share_layers": True}, {"use_lstm": True, "max_seq_len": 4}], ids=str)
def test_a_coagent_that_never_executes_does_not_move(build, kind, model):
    network = Network({"never": {**SEES, "output": 2, "execute": 0}, "act": {"inputs": ["obs", "never"]}}, "act")

    def moves(callback):
        config = stock(Count, network, kind, callback, entropy_coeff=0.1, use_kl_loss=True, num_epochs=2)
        algorithm = build(config.rl_module(model_config={"lstm_cell_size": 4, **model}))
        before = weights(algorithm)
        assert np.isfinite(algorithm.train()["learners"]["act"]["total_loss"])
        return {name for name, after in weights(algorithm).items() if (after != before[name]).any()}

    assert moves(ExecutionMaskCallback) == {"act"}
    assert moves(NoMask) == {"act", "never"}


@pytest.mark.contract
def test_a_rare_coagent_is_left_out_of_the_minibatches_that_lack_it(build):
    rare = {**SEES, "output": 2, "execute": 0, "execute_first": True}
    config = stock(lambda: Count(40), Network({"rare": rare, "act": SEES}, "act"), minibatch_size=4, use_kl_loss=True)
    learner = learner_of(algorithm := build(config))
    found = algorithm.train()["learners"]["rare"]
    assert all(np.isfinite(found[key]) for key in ("total_loss", "mean_kl_loss", "entropy", "curr_kl_coeff"))
    steps = {name: max(s["step"] for s in learner.get_optimizer(name).state.values()) for name in ("rare", "act")}
    assert 2 <= steps["rare"] <= 3 < 16 <= steps["act"]


def test_idle_turns_train_the_value_and_add_no_term_to_the_policy(build):
    """Step 0 is the only execution. Its input is 0, so all gradient of the logits would come from idle turns."""
    network = Network({"act": {**SEES, "execute": 0, "execute_first": True}}, "act")

    def trained(callback):
        config = stock(Count, network, callback=callback, **ONE_STEP, entropy_coeff=1.0, vf_clip_param=1e9, lr=0.01)
        module = learner_of(algorithm := build(with_module(config))).module["act"]
        module.logits.weight.detach()[0] = 0.5  # so that neither the entropy nor the KL is at its extreme
        algorithm.train()
        return module.logits.weight.detach().ravel().tolist(), module.value.weight.item()

    logits, value = trained(ExecutionMaskCallback)
    assert logits == [0.5, 0, 0]
    assert value > 0
    assert trained(NoMask)[0] != [0.5, 0, 0]


@pytest.mark.parametrize("output", [3, {"kind": "box", "shape": [2]}], ids=["discrete", "real"])
def test_a_unit_that_holds_gets_no_gradient_beside_one_that_executes(build, output):
    class Asks(Count):
        def show(self, **info):
            return super().show(units=[True, False], **info)

    crowd = {**SEES, "output": output, "units": 2, "execute": {"flag": {"info": "units"}}}
    algorithm = build(stock(Asks, Network({"crowd": crowd, "act": SEES}, "act"), entropy_coeff=0.1, num_epochs=2))
    before = weights(algorithm, "pi.net.mlp.0.bias")["crowd"]
    algorithm.train()
    moved = weights(algorithm, "pi.net.mlp.0.bias")["crowd"] != before
    assert moved.tolist() == ([1, 1, 1, 0, 0, 0] if output == 3 else [1, 1, 0, 0] * 2)


@pytest.mark.slow
@both_envs
@pytest.mark.parametrize("model", [{}, {"use_lstm": True, "max_seq_len": 4, "lstm_cell_size": 8}], ids=["mlp", "lstm"])
@pytest.mark.contract
def test_draws_are_legal_and_the_learner_scores_them_as_they_were_drawn(build, kind, model):
    """That includes an LSTM's state across cuts, which RLlib keeps only within its lookback."""
    chain = {name: {**SEES, "output": 2, "execute": 0.5} for name in "abc"}
    network = Network(chain | {"act": {**SEES, "mask": {"info": "legal"}}}, "act")
    config = stock(lambda: Count(9), network, kind, **ONE_STEP, lr=0.0, train_batch_size_per_learner=25)
    algorithm = build(config.rl_module(model_config=model))
    for _ in range(5):
        steps, actions = given(algorithm, "act", "step", "actions")
        assert (actions.ravel() != steps % 2).all()
        for batch in learner_of(algorithm).given.values():
            rows = batch["loss_mask"]
            torch.testing.assert_close(batch["logits"][rows], batch["action_dist_inputs"][rows])


@both_envs
@pytest.mark.parametrize("normalize", [True, False])
def test_a_bounded_output_is_scaled_as_rllib_scales_any_action(build, kind, normalize):
    taken = []

    class Dial(Count):
        action_space = Box(100, 110, (1,), np.float32)

        def step(self, action):
            taken.append(action[0])
            return super().step(action)

    config = stock(Dial, Network({"act": SEES}, "act"), kind, **ONE_STEP, normalize_actions=normalize)
    (drawn,) = given(build(config.environment(disable_env_checking=True)), "act", "actions")
    expected = np.clip(105 + 5 * drawn.ravel() if normalize else drawn.ravel(), 100, 110)
    assert taken == pytest.approx(expected)


def test_a_subclass_of_ppos_config_is_served(build):
    class Mine(PPOConfig):
        pass

    config = Mine().update_from_dict(stock(Count, PAIR, **ONE_STEP).to_dict())
    assert set(given(build(config), "slow", "step")[0]) == {0, 3}
