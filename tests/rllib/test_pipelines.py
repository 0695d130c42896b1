"""Existing RLlib pipelines, and RLlib's settings: each is honoured or refused."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from torch.optim.optimizer import register_optimizer_step_post_hook

from coagent_rllib import CoagentError, CoagentPolicy, Network, architectures
from coagent_rllib.errors import NonFiniteError
from coagent_rllib.rllib import (
    CoagentEnv,
    CoagentLearner,
    CoagentPGConfig,
    ExecutionMaskCallback,
    TurnsRunner,
    module_spec,
    policy_mapping,
    with_coagents,
)
from tests import networks
from tests.configs import GRID, OPTION_CRITIC, learns, mean_return, small, toy, train_once

PAPER = networks.paper(sines=False)
SGD = {"optimizer": {"type": "sgd"}, "lr": 1.0, "num_epochs": 1, "minibatch_size": None}


def existing(env=GRID):
    config = PPOConfig().environment(env).env_runners(num_env_runners=0, num_envs_per_env_runner=32).debugging(seed=0)
    return config.training(
        gamma=1.0, lambda_=0.8, lr=0.03, train_batch_size_per_learner=2048, minibatch_size=512, num_epochs=4
    )


def tiny(env=GRID):
    return (
        existing(env)
        .env_runners(num_envs_per_env_runner=2)
        .training(train_batch_size_per_learner=64, minibatch_size=32)
    )


class PaperEnv(CoagentEnv):
    def __init__(self, config=None):
        super().__init__(gym.make(GRID, rows=2, columns=2), PAPER)


@pytest.mark.slow
def test_a_plain_config_wired_by_hand_learns_the_gridworld(build):
    config = (
        existing(PaperEnv)
        .env_runners(env_runner_cls=TurnsRunner)
        .multi_agent(policies=set(PAPER.policies), policy_mapping_fn=policy_mapping(PAPER))
        .rl_module(rl_module_spec=module_spec(PaperEnv()))
        .callbacks(ExecutionMaskCallback)
        .training(learner_class=CoagentLearner, vf_clip_param=np.inf, use_kl_loss=False, lr=0.05)
        .training(train_batch_size_per_learner=1024, minibatch_size=256)
    )
    algorithm = build(config)
    assert mean_return(algorithm.train()) < -7
    assert learns(algorithm, -4.5, 40)


@pytest.mark.slow
@pytest.mark.contract
def test_an_existing_config_learns_the_gridworld_and_keeps_its_settings(build):
    before = existing().rl_module(model_config={"fcnet_hiddens": [16]})
    config = with_coagents(before, PAPER)
    assert (config.lr, config.num_epochs, config.use_kl_loss, config.clip_param) == (0.03, 4, True, before.clip_param)
    assert not hasattr(before, "network")
    assert learns(build(config), -6.5, 100)


@pytest.mark.contract
def test_the_users_callbacks_and_connectors_still_run(build, sampler):
    calls = []

    class Notes(RLlibCallback):
        def on_episode_end(self, *, episode, metrics_logger, **kwargs):
            metrics_logger.log_value("own_return", episode.get_return(), reduce="mean")

        def on_train_result(self, **kwargs):
            calls.append("result")

    class CallMonitor(ConnectorV2):
        def __init__(self, where):
            super().__init__()
            self.where = where

        def __call__(self, *, batch, **kwargs):
            calls.append(self.where)
            return batch

    config = tiny(toy("Script")).environment(env_config={"rewards": [1, 2]}).callbacks(Notes)
    config.env_runners(
        env_to_module_connector=lambda *_: [CallMonitor("in"), MeanStdFilter()],
        module_to_env_connector=lambda *_: CallMonitor("out"),
    )
    config.training(learner_connector=lambda *_: CallMonitor("learner"))
    results = build(with_coagents(config, OPTION_CRITIC, sampler=sampler)).train()
    assert set(calls) == {"result", "in", "out", "learner"}
    assert results["env_runners"]["own_return"] == 3


@pytest.mark.contract
def test_a_learner_connector_can_change_the_rewards(build):
    class Negate(ConnectorV2):
        def __call__(self, *, batch, episodes, **kwargs):
            for episode in episodes:
                episode.set_rewards(new_data=-episode.get_rewards())
            return batch

    config = small(GRID, PAPER, "turns", CoagentPGConfig, optimizer={"type": "sgd"}, critic="none")
    plain = train_once(build(config))[0]["act"]
    negated = train_once(build(config.training(learner_connector=lambda *_: Negate())))[0]["act"]
    assert plain.any()
    np.testing.assert_allclose(negated, -plain, atol=1e-6)


@pytest.mark.parametrize(
    "freeze",
    [{"algorithm_config_overrides_per_module": {"option": {"lr": 0.0}}}, {"policies_to_train": ["terminate", "act"]}],
)
def test_one_coagent_can_be_frozen(build, sampler, freeze):
    moved, _ = train_once(build(small(sampler=sampler, entropy_coeff=0.1, **freeze)))
    assert {name for name, step in moved.items() if step.any()} == {"terminate", "act"}


@pytest.mark.contract
def test_overrides_and_clipping_hold_for_their_module_alone(build):
    plain = train_once(build(small(**SGD)))[0]
    overrides = {"option": {"lr": 0.5}, "act": {"grad_clip": 1e-3}}
    moved = train_once(build(small(**SGD, algorithm_config_overrides_per_module=overrides)))[0]
    np.testing.assert_allclose(moved["terminate"], plain["terminate"])
    np.testing.assert_allclose(moved["option"], plain["option"] / 2, atol=1e-6)
    assert np.linalg.norm(moved["act"]) == pytest.approx(1e-3, rel=0.01)


def test_gradients_are_logged_without_clipping(build):
    moved = train_once(build(small(**SGD)))[0]
    norm = build(small(**SGD, log_gradients=True)).train()["learners"]["act"]["gradients_default_optimizer_global_norm"]
    assert norm == pytest.approx(np.linalg.norm(moved["act"]), rel=1e-3)


@pytest.mark.contract
def test_a_learners_own_postprocessing_of_gradients_is_applied(build):
    class Halving(CoagentLearner):
        def postprocess_gradients_for_module(self, *, module_id, config, module_gradients_dict):
            return {parameter: gradient / 2 for parameter, gradient in module_gradients_dict.items()}

    plain = train_once(build(small(**SGD)))[0]
    moved = train_once(build(small(**SGD).learners(learner_class=Halving)))[0]
    assert plain["act"].any()
    np.testing.assert_allclose(moved["act"], plain["act"] / 2, atol=1e-6)


def test_a_learners_own_postprocessing_may_keep_the_gradients(build):
    kept = []

    class Keeping(CoagentLearner):
        def postprocess_gradients_for_module(self, *, module_id, config, module_gradients_dict):
            if module_id == "act":
                kept.append(list(module_gradients_dict.values()))
            return module_gradients_dict

    moved = train_once(build(small(optimizer={"type": "sgd"}, lr=0.1).learners(learner_class=Keeping)))[0]
    assert len(kept) == 4
    total = sum(torch.cat([gradient.ravel() for gradient in gradients]) for gradients in kept)
    np.testing.assert_allclose(moved["act"], -0.1 * total, atol=1e-6)


@pytest.mark.parametrize("through", ["a class", "a hook"])
def test_a_users_optimiser_may_keep_the_gradients(build, through):
    kept = []

    def keep(optimizer, *_):
        kept.append([parameter.grad for parameter in optimizer.param_groups[0]["params"]])

    class Keeping(torch.optim.SGD):
        def step(self):
            keep(self)
            super().step()

    class Own(CoagentLearner):
        def configure_optimizers_for_module(self, module_id, config=None):
            if module_id == "act" and through == "a class":
                own = self.get_parameters(self.module[module_id])
                self.register_optimizer(module_id=module_id, optimizer=Keeping(own), params=own, lr_or_lr_schedule=0.1)
                return
            super().configure_optimizers_for_module(module_id, config)
            if module_id == "act":
                self.get_optimizer(module_id).register_step_pre_hook(keep)

    moved = train_once(build(small(optimizer={"type": "sgd"}, lr=0.1).learners(learner_class=Own)))[0]
    assert len(kept) == 4
    total = sum(torch.cat([gradient.ravel() for gradient in gradients]) for gradients in kept)
    np.testing.assert_allclose(moved["act"], -0.1 * total, atol=1e-6)


@pytest.mark.parametrize("kind", ["adam", "sgd"])
def test_a_process_wide_hook_runs_and_may_replace_the_weights(build, request, kind):
    def replace(optimizer, *_):
        steps.append(optimizer)
        for parameter in optimizer.param_groups[0]["params"]:
            parameter.data = parameter.data.clone()

    steps, plain = [], train_once(build(small(optimizer={"type": kind}, lr=0.1)))[0]
    request.addfinalizer(register_optimizer_step_post_hook(replace).remove)
    hooked = train_once(build(small(optimizer={"type": kind}, lr=0.1)))[0]
    assert steps.count(steps[0]) == 4
    np.testing.assert_allclose(hooked["act"], plain["act"], atol=1e-6)


@pytest.mark.contract
def test_schedules_run_on_env_steps(build, sampler):
    algorithm = build(
        small(toy("Noise"), sampler=sampler, lr=[[0, 0.01], [128, 0.0]], entropy_coeff=[[0, 0.2], [128, 0]])
    )
    first, second = (algorithm.train()["learners"]["act"] for _ in range(2))
    assert (first["curr_entropy_coeff"], second["curr_entropy_coeff"]) == pytest.approx((0.2, 0.1))
    assert first["default_optimizer_learning_rate"] == pytest.approx(0.005)
    assert not train_once(algorithm)[0]["act"].any()


def test_shared_policies_add_their_gradients(build):
    apart = networks.with_tables(PAPER, {"left": np.zeros(18), "right": np.zeros(18), "act": np.sin(np.arange(16))})
    shared = apart.to_dict()
    shared["coagents"]["right"]["policy"] = "left"
    both, one = (train_once(build(small(GRID, network, **SGD)))[0] for network in (apart, shared))
    assert set(one) == {"left", "act"}
    assert one["left"].any()
    np.testing.assert_allclose(one["left"], both["left"] + both["right"], atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda inputs, outputs: torch.nn.Linear(inputs, outputs),
        torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Dropout(), torch.nn.Linear(8, 2)),
        pytest.param(DefaultPPOTorchRLModule, marks=pytest.mark.contract),
        RLModuleSpec(DefaultPPOTorchRLModule, model_config={"fcnet_hiddens": [8]}),
    ],
    ids=["function", "module", "RLModule", "spec"],
)
def test_a_users_own_model_learns_and_loads(build, sampler, model, tmp_path):
    network = Network({"act": {"inputs": ["obs"], "model": model}}, "act")
    algorithm = build(small(toy("Match"), network, sampler, lr=0.01, gamma=0.0, num_envs_per_env_runner=16))
    assert learns(algorithm, 2.0, 30)
    algorithm.save_to_path(tmp_path)
    with pytest.raises(CoagentError, match="network=network"):
        CoagentPolicy.load(tmp_path)
    assert [CoagentPolicy.load(tmp_path, network).act(bit, greedy=True) for bit in (0, 1)] == [0, 1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algorithm_config_overrides_per_module": {"act": {"gamma": 0.5}}}, "'act'.*one γ"),
        ({"algorithm_config_overrides_per_module": {"akt": {"lr": 0.5}}}, "Did you mean 'act'"),
        ({"algorithm_config_overrides_per_module": {"act": {"num_epochs": 2}}}, "'num_epochs' cannot be set"),
        ({"policies_to_train": ["opton"]}, "Did you mean 'option'"),
        ({"_model_config": {"use_lstm": True, "lstm_cell_size": 0}}, "lstm_cell_size must"),
        ({"enable_rl_module_and_learner": False, "enable_env_runner_and_connector_v2": False}, "new API stack"),
        ({"observation_filter": "MeanStdFilter"}, "normalize_observations"),
        ({"critic": "none"}, "complete_episodes"),
        ({"critic": "sharde"}, "Did you mean 'shared'"),
        ({"explore": False}, "evaluation_config"),
        ({"gamma": 1.5}, "gamma must be a number from 0 to 1"),
        ({"network": None}, "no network"),
        ({"env": "CartPol-v1"}, "Did you mean 'CartPole-v1'"),
        ({"env": "Pendulum-v1", "normalize_actions": False}, "always scaled"),
        ({"optimizer": {"type": "adam", "epsilon": 1}}, "Did you mean 'eps'"),
    ],
)
@pytest.mark.contract
def test_what_cannot_be_served_is_refused(build, settings, message):
    with pytest.raises(CoagentError, match=message):
        build(small(**settings))


def test_pg_and_with_coagents_refuse_what_is_not_theirs(build):
    with pytest.raises(CoagentError, match="one plain gradient step"):
        build(small(kind=CoagentPGConfig, num_epochs=3))
    with pytest.raises(CoagentError, match="needs a PPOConfig"):
        with_coagents(DQNConfig(), PAPER)


@pytest.mark.parametrize("what", ["reward", "observation"])
def test_a_number_that_is_not_finite_stops_training_and_is_named(build, sampler, what):
    algorithm = build(small(toy("Faulty"), sampler=sampler, env_config={"after": 20, "what": what}))
    algorithm.train()
    with pytest.raises(NonFiniteError, match=f"the env's {what} is not finite"):
        algorithm.train()


def test_a_loss_that_is_not_finite_names_its_coagent(build):
    overrides = {"act": {"lr": 1e30}}
    algorithm = build(small("Pendulum-v1", algorithm_config_overrides_per_module=overrides))
    with pytest.raises(NonFiniteError, match="the loss of 'act'"):
        algorithm.train()


def test_a_joint_pettingzoo_env_trains_by_its_id(build, sampler):
    network = architectures.factored_actions(2, model="linear")
    moved, _ = train_once(build(small("pettingzoo/mpe2.simple_speaker_listener_v4", network, sampler)))
    assert all(step.any() for step in moved.values())


def test_a_creator_may_give_its_own_vector_env(build):
    class Many(gym.vector.SyncVectorEnv):
        def __init__(self, config):
            super().__init__([lambda: gym.make(toy("Fork"))] * 4)

    assert build(small(Many)).train()["env_runners"]["episode_len_mean"] == 2
