"""Recurrent coagents through the public ways in, and beside the other features."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.examples.rl_modules.classes.lstm_containing_rlm import LSTMContainingRLModule
from ray.tune import register_env

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network, aec_env, architectures, comdp
from coagent_rllib.engine.evaluation import play_episodes
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.evaluation import evaluate
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.experiment.studies.arms import arms_of
from coagent_rllib.learning.update.batch import CreditOptions, build_batch
from coagent_rllib.learning.update.losses import PolicyLoss
from coagent_rllib.learning.update.objectives import Objective
from coagent_rllib.rllib import (
    CoagentEnv,
    CoagentLearner,
    ExecutionMaskCallback,
    TurnsRunner,
    module_spec,
    policy_mapping,
    with_coagents,
)
from tests.configs import learns, runner_of, small, toy, train_once, weights

GRU, LSTM = ({"kind": kind, "hidden": [6], "cell": 5} for kind in ("gru", "lstm"))
SHORT = {"max_seq_len": 4}
MAZE = "coagent_envs/TMaze-v0"
STOCK = RLModuleSpec(
    DefaultPPOTorchRLModule, model_config={"use_lstm": True, "lstm_cell_size": 4, "fcnet_hiddens": [4]}
)


def alone(model="mlp", inputs=("obs",), **settings):
    return Network({"act": Coagent(inputs, model=model, **settings)}, "act")


def population():
    cells = Coagent(["obs"], 3, 0.5, model=GRU, units=2)
    return Network({"cells": cells, "act": Coagent(["cells", "reward@last"], model=LSTM)}, "act", substeps=2)


def dispatchers():
    machines = [f"machine_{number}" for number in range(3)]
    return architectures.team(machines, True, True, GRU, duration={"info": "elapsed"})


CASES = {
    "options": ("CartPole-v1", architectures.option_critic(2, model=LSTM, heads=True)),
    "a gate on a Box": ("Pendulum-v1", architectures.learned_hold(0.3, model=GRU, gate_model=GRU)),
    "a population": ("CartPole-v1", population()),
    "a shared team": ("coagent_envs/Dispatch-v0", dispatchers()),
    "an RLModule": ("CartPole-v1", alone(STOCK, execute=0.6)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_learner_works_out_the_probabilities_that_the_sampler_drew_from(case, sampler, monkeypatch):
    with runner_of(small(*CASES[case], sampler, normalize_observations=True)) as runner:
        wiring, drawn = runner.wiring, {}
        models = {name: runner.module[name].model for name in wiring.blueprints}
        for name, model in models.items():
            for parameter in model.parameters():
                parameter.data += torch.randn_like(parameter) / 2
            draw, drawn[name] = model.distribution.draw, []
            noted = lambda logits, rng, draw=draw, own=drawn[name]: own.append(logits.copy()) or draw(logits, rng)
            monkeypatch.setattr(model.distribution, "draw", noted)
        rollouts = [one for _ in range(3) for one in runner.rollouts(num_timesteps=44)]
    assert any(one.step[0].any() for one in rollouts)  # some go on with an episode
    for one in rollouts:
        one.logits = None  # which would spare the learner its work
    batch = build_batch(rollouts, wiring, None, CreditOptions(0.9, max_seq_len=4))
    for name, rows in batch.policies.items():
        assert rows.since_first.any()
        # Only each sequence's first state may count.
        rows.inputs[rows.since_first > 0, -models[name].blueprint.initial_state(1).size :] = 9
        found = PolicyLoss(models[name], rows, Objective(), 1)._old_logits
        gaps = np.abs(found[:, None] - np.concatenate(drawn[name])[None]).max(axis=(2, 3))
        assert gaps.min(axis=1).max() < 1e-4


@pytest.mark.parametrize("critic", ["shared", "local"])
@pytest.mark.parametrize("case", [*CASES, "hindsight"])
def test_every_weight_of_a_policy_learns_within_the_bound(case, critic, build):
    settings = {"critic": critic, "max_kl": 1e-3, "lr": 0.05, "credit": "sampled" if case in CASES else case}
    adviser = (
        "CartPole-v1",
        Network({"slow": Coagent(["obs"], 3, 0.5, model=GRU), "act": Coagent(["obs", "slow@prev"])}, "act"),
    )
    algorithm = build(small(*CASES.get(case, adviser), **settings).rl_module(model_config=SHORT))
    algorithm.train()  # a last layer may start at 0
    before = CoagentPolicy.from_algorithm(algorithm)
    _, rollouts = train_once(algorithm)
    after, total = CoagentPolicy.from_algorithm(algorithm), 0
    for name, rows in build_batch(rollouts, before.wiring, None, CreditOptions(0.9, max_seq_len=4)).policies.items():
        old, new = dict(before.models[name].named_parameters()), dict(after.models[name].named_parameters())
        assert [key for key in old if old[key].equal(new[key]) and "critic" not in key and ".vf." not in key] == []
        total += PolicyLoss(after.models[name], rows_under(before.models[name], rows), Objective(), 1).divergence()
    assert 0 < total / sum(one.env_steps() for one in rollouts) <= 1.001e-3


def rows_under(model, rows):
    rows.logits = None
    rows.logits = PolicyLoss(model, rows, Objective(), 1)._old_logits
    return rows


def test_a_recurrent_gate_is_projected_into_its_budget(build):
    network = architectures.learned_hold(0.2, period=4, gate_model=GRU)
    algorithm = build(small("Pendulum-v1", network, train_batch_size_per_learner=4000, minibatch_size=4000, lr=1e-6))
    algorithm.learner_group._learner.prices["act"].within = 5
    rates = [train_once(algorithm)[1][0].executed["act"].mean() for _ in range(2)]
    assert rates == pytest.approx([0.25, 0.2], abs=3 * (0.25 * 0.75 / 4000) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [GRU, RLModuleSpec(LSTMContainingRLModule, model_config={"lstm_cell_size": 8, "dense_layers": [8]})]
)
def test_it_carries_a_cue_and_so_does_its_saved_policy(model, build, tmp_path):
    network = alone(model, execute={"every": 4})
    config = small(MAZE, network, env_config={"length": 7}, lr=0.02, gamma=1, num_envs_per_env_runner=32)
    algorithm = build(config.training(train_batch_size_per_learner=1152, minibatch_size=576))
    assert learns(algorithm, 0.95, 60)
    algorithm.save_to_path(tmp_path)
    policy = CoagentPolicy.load(tmp_path, network)
    assert evaluate(policy, 100, 0)["return"] > 0.9
    env = gym.make(MAZE, length=7)
    for seed in range(6):
        observation, _ = env.reset(seed=seed)
        policy.reset(seed)
        for _ in range(9):
            observation, reward, *_ = env.step(policy.act(observation, greedy=True))
        assert reward == 1


def test_the_turns_sampler_learns_it_too_behind_a_filter(build):
    config = small(MAZE, alone(GRU), "turns", env_config={"length": 0}, lr=0.03, gamma=1)
    algorithm = build(config.env_runners(env_to_module_connector=lambda *_: MeanStdFilter(multi_agent=True)))
    assert learns(algorithm, 0.9, 40)
    assert evaluate(CoagentPolicy.from_algorithm(algorithm), 100, 0)["return"] > 0.85


@pytest.mark.slow
def test_remote_runners_and_two_learners_give_one_learners_update_and_a_checkpoint_restores_it(build, tmp_path):
    config = small(network=CASES["options"][1], optimizer={"type": "sgd"}, lr=0.1)
    one, two = build(config.copy().env_runners(num_env_runners=1)), build(config.copy().learners(num_learners=2))
    two.set_weights(one.get_weights())
    samples, start = one._collect(), weights(one)
    for algorithm in (one, two):
        algorithm.metrics.log_value(("env_runners", "num_env_steps_sampled_lifetime"), 0, reduce="lifetime_sum")
        algorithm._learn(samples)
    one.save_to_path(tmp_path)
    restored = build(config)
    restored.restore_from_path(tmp_path)
    for name, moved in weights(one).items():
        assert np.abs(moved - start[name]).max() > 1e-3
        np.testing.assert_allclose(weights(two)[name], moved, atol=1e-5)
        np.testing.assert_array_equal(weights(restored)[name], moved)


def test_use_lstm_makes_the_plain_coagents_recurrent(build, sampler, tmp_path):
    settings = {"lstm_cell_size": 7, "fcnet_hiddens": [5], "lstm_use_prev_action": True, "lstm_use_prev_reward": True}
    given = DefaultModelConfig(use_lstm=True, max_seq_len=3, vf_share_layers=False, **settings)
    mine = PPOConfig().environment("CartPole-v1").env_runners(num_env_runners=0).rl_module(model_config=given)
    mine.training(train_batch_size_per_learner=64, minibatch_size=32, num_epochs=1)
    coagents = {
        "plan": Coagent(["obs"], 2),
        "own": Coagent(["obs"], 2, model="linear"),
        "act": Coagent(["plan", "own"]),
    }
    network = Network(coagents, "act")
    algorithm = build(with_coagents(mine, network, sampler=sampler))
    (rollout,) = train_once(algorithm)[1]
    algorithm.save_to_path(tmp_path)
    for policy in (CoagentPolicy.load(tmp_path), CoagentPolicy.load(tmp_path, network)):
        described = policy.network.to_dict()["coagents"]
        assert described["own"] == network.to_dict()["coagents"]["own"]
        assert described["plan"]["model"] == described["act"]["model"] == {"kind": "lstm", "hidden": [5], "cell": 7}
        assert described["plan"]["inputs"] == ["obs", "act@prev", "reward@last"]
    earned = rollout.board[..., policy.wiring.places["reward@last"].start]
    np.testing.assert_array_equal(earned[rollout.valid], rollout.step[rollout.valid] > 0)
    policy.act(observation := np.zeros(4, np.float32))
    with pytest.raises(CoagentError, match="reward=reward"):
        policy.act(observation)
    policy.act(observation, reward=-2.5)
    assert policy._stepper.board[0, policy.wiring.places["reward@last"]].tolist() == [-2.5]


def test_one_that_never_executes_or_reads_nothing_trains(build, sampler):
    coagents = {"never": Coagent(["obs"], 2, 0, model=GRU), "clock": Coagent([], 2, model=LSTM)}
    network = Network({**coagents, "act": Coagent(["never", "clock"])}, "act")
    moved = train_once(build(small(network=network, sampler=sampler)))[0]
    assert (moved["never"].any(), moved["clock"].any()) == (False, True)


def test_max_seq_len_reaches_the_learner(build):
    moved = [
        train_once(build(small(network=alone(GRU)).rl_module(model_config={"max_seq_len": n})))[0] for n in (1, 9, 9)
    ]
    assert not np.array_equal(moved[0]["act"], moved[1]["act"])
    assert np.array_equal(moved[1]["act"], moved[2]["act"])


@pytest.mark.parametrize(
    ("settings", "model", "message"),
    [
        ({"use_lstm": True}, "linear", "use_lstm has no effect"),
        ({"lstm_cell_size": 8}, GRU, "lstm_cell_size has no effect: use_lstm is not set"),
        (SHORT, "mlp", "max_seq_len has no effect"),
    ],
)
def test_a_setting_that_no_model_follows_is_warned_of(settings, model, message, build):
    with pytest.warns(CoagentWarning, match=message):
        build(small(network=alone(model)).rl_module(model_config=settings))


def test_images_are_encoded_before_the_cell(build):
    pictures = gym.spaces.Box(0, 255, (32, 32, 3), np.uint8)  # so wide that a batch keeps them as bytes
    make = lambda _: gym.wrappers.TransformObservation(
        gym.make(toy("Script"), rewards=(0, 1, 2)), lambda _: pictures.sample(), pictures
    )
    register_env("pictures", make)
    algorithm = build(small("pictures", alone(LSTM), train_batch_size_per_learner=24, minibatch_size=12))
    assert np.count_nonzero(train_once(algorithm)[0]["act"]) > 1000


def test_other_libraries_see_no_state():
    env, plain = (aec_env("CartPole-v1", architectures.option_critic(2, model=model)) for model in (GRU, "mlp"))
    assert (env.observation_spaces, env.state_space) == (plain.observation_spaces, plain.state_space)
    assert comdp("CartPole-v1", env.wiring.network, "act").reset(seed=0)[0] in plain.observation_space("act")


FILE = """
env: CartPole-v1
network: {architecture: multi_rate, periods: [3]}
stop: {env_steps: 128}
config:
  model_config: {use_lstm: true, lstm_cell_size: 4, fcnet_hiddens: [4], lstm_use_prev_reward: true, max_seq_len: 4}
  train_batch_size_per_learner: 64
  num_envs_per_env_runner: 2
  num_epochs: 1
"""


@pytest.mark.slow
@pytest.mark.usefixtures("local_ray")
def test_a_file_with_use_lstm_goes_through_every_command(coagent):
    Path("a.yaml").write_text(FILE)
    coagent("train", "a.yaml", "--out", "run")
    assert coagent("train", "run", "--resume", "--set", "stop.env_steps=192", "--json").json["env_steps"] >= 192
    assert "'act'" in coagent("train", "a.yaml", "--init", "run", "--out", "next").err
    assert coagent("evaluate", "run", "--episodes", 2, "--video", "--json").json["return"] > 5
    assert [row["model"] for row in coagent("inspect", "run", "--episodes", 1, "--json").json["coagents"]] == [
        "lstm"
    ] * 2
    arms = ("--baselines", "ippo", "ippo-async", "mappo", "flat", "--seeds", 1, "--episodes", 2)
    assert len(coagent("compare", "a.yaml", *arms, "--out", "all", "--json").json["arms"]) == 5
    flat = json.loads(Path("all/arms/flat/seed-0/policy/policy.json").read_text())
    assert flat["network"]["coagents"]["policy"]["model"] == {"kind": "lstm", "hidden": [4], "cell": 4}


@pytest.mark.slow
@pytest.mark.usefixtures("local_ray")
@pytest.mark.parametrize("baseline", ["ippo", "mappo"])
def test_a_stock_baseline_is_recurrent_in_training_and_in_evaluation(baseline):
    settings = [
        "env_config.length=1",
        "network={coagents: {act: {inputs: [obs], model: {kind: lstm, cell: 8}}}, action: act}",
    ]
    settings += [
        "config={lr: 0.02, gamma: 1, train_batch_size_per_learner: 96, minibatch_size: 96, num_envs_per_env_runner: 4}"
    ]
    experiment = arms_of(Experiment.load("tmaze-memory", [*settings, "config.model_config.max_seq_len=4"]), [baseline])[
        baseline
    ].experiment({})
    trainer = plan(experiment).start(None)
    try:
        assert any(trainer.iterate()[1][:, 0].mean() > 0.95 for _ in range(40))
        totals = play_episodes(experiment.make_env, 4, experiment.wiring, trainer.chooser, range(60))
    finally:
        trainer.close()
    assert totals.returns.mean() > 0.8


def test_the_flat_baseline_gets_the_memory_of_another_coagent():
    network = (
        "network={coagents: {slow: {inputs: [obs], output: 2, model: gru}, act: {inputs: [obs, slow]}}, action: act}"
    )
    flat = arms_of(Experiment.load("cartpole-option-critic", [network]), ["flat"])["flat"].experiment({})
    assert flat.network.coagents["policy"].model.kind == "gru"


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [(["gradcheck"], "endlessly many"), (["train", "--set", "algorithm=actor_critic", "--set", "config={}"], "traces")],
)
def test_what_cannot_work_is_refused_with_the_reason(arguments, reason, coagent):
    network = "network={coagents: {act: {inputs: [obs], model: gru}}, action: act}"
    assert reason in coagent(arguments[0], "gridworld-paper", "--set", network, *arguments[1:], code=2).err


class Wired(CoagentEnv):
    def __init__(self, config=None):
        super().__init__("CartPole-v1", alone(LSTM, execute=0.5))


def test_any_value_of_the_action_space_is_taken():
    env = Wired()
    env.action_spaces["act"].seed(0)
    for seed in range(40):
        env.reset(seed=seed)
        env.step({"act": 3 * env.action_spaces["act"].sample()})
        assert env.game.env_action in (0, 1)


def test_a_config_wired_by_hand_trains_it(build):
    config = PPOConfig().environment(Wired).env_runners(env_runner_cls=TurnsRunner, num_env_runners=0)
    config.multi_agent(policies={"act"}, policy_mapping_fn=policy_mapping(Wired().wiring.network))
    config.rl_module(rl_module_spec=module_spec(Wired(), max_seq_len=3)).callbacks(ExecutionMaskCallback)
    config.training(learner_class=CoagentLearner, train_batch_size_per_learner=64, minibatch_size=32, num_epochs=2)
    algorithm = build(config)
    before = weights(algorithm)["act"]
    algorithm.train()
    assert (weights(algorithm)["act"] != before).all()


class Passing(ConnectorV2):
    def __call__(self, *, batch, **kwargs):
        return batch


def test_a_policy_remembers_behind_connectors_that_are_code(build, sampler):
    config = small("Pendulum-v1", alone(GRU, execute={"every": 2}), sampler)
    config.env_runners(env_to_module_connector=lambda *_: Passing(), module_to_env_connector=lambda *_: Passing())
    behind = CoagentPolicy.from_algorithm(build(config))
    assert behind.connectors.running
    actions = [
        [policy.act(np.float32([1, 0, 2]), greedy=True, reward=0).item() for _ in range(6)]
        for policy in (behind, CoagentPolicy(behind.wiring, behind.models))
    ]
    assert actions[0] == pytest.approx(actions[1], abs=1e-6)
    assert len(set(actions[0])) == 3
