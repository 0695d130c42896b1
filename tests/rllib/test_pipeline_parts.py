"""What a pipeline brings reaches the training, or is warned of."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import ray
import torch
from gymnasium.spaces import Box
from pyarrow import fs
from ray import tune
from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.tune.search.variant_generator import generate_variants

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.rllib import CoagentLearner, CoagentPG, CoagentPGConfig, CoagentPPO, CoagentPPOConfig, with_coagents
from coagent_rllib.rllib.settings.file_keys import read_settings
from coagent_rllib.rllib.settings.unsupported import RENAMED
from tests.configs import OPTION_CRITIC, small, weights
from tests.rllib.building import built, heard, trained
from tests.toy_envs import Script

FLAT = Network({"act": Coagent(["obs"], model="linear")}, action="act")
AWKWARD = {
    "network": {"architecture": "option_critic", "options": 2},
    "sampler": "turns",
    "critic": "local",
    "critic_model": {"hidden": []},
    "discount_weighting": True,
    "normalize_observations": True,
    "optimism": [[0, 1], [1e3, 0]],
    "credit": "hindsight",
    "max_kl": 1,
    "critic_state": True,
    "initial_log_std": -1,
}


class Steered(Script):
    def __init__(self, config=None):
        super().__init__()
        self.action_space, self.state = Box(-1, 1, (1,)), self.observation


def ours(config):
    return {key: getattr(config, key) for key in AWKWARD}


@pytest.mark.contract
def test_each_of_our_settings_survives_every_copy(tmp_path):
    assert AWKWARD.keys() == {key for key in vars(CoagentPPOConfig()).keys() - vars(PPOConfig()) if key[0] != "_"}
    config = small(Steered).coagents(**AWKWARD)
    ((_, variant),) = generate_variants({"config": config.to_dict()})
    copies = [config.copy(), pickle.loads(pickle.dumps(config)), CoagentPPOConfig.from_state(config.get_state())]
    copies += [CoagentPPOConfig.from_dict(variant["config"]), config.get_evaluation_config_object()]
    with built(config) as algorithm:
        assert algorithm.get_weights()["act"]["model.log_std"].item() == -1
        restored = CoagentPPO.from_checkpoint(algorithm.save_to_path(tmp_path))
        restored.stop()
    for copy in (*copies, algorithm.config, restored.config):
        assert ours(copy) == AWKWARD


def test_a_run_that_said_minus_one_and_started_at_zero_resumes_as_it_was(tmp_path):
    with built(small("Pendulum-v1", FLAT)) as old, built(small("Pendulum-v1", FLAT, initial_log_std=-1)) as new:
        new.restore_from_path(old.save_to_path(tmp_path))
        assert new.get_weights()["act"]["model.log_std"].item() == 0
        assert new.train()["training_iteration"] == 1


@pytest.mark.parametrize(("kind", "name"), [(CoagentPPOConfig, "CoagentPPO"), (CoagentPGConfig, "CoagentPG")])
@pytest.mark.contract
def test_stock_ppo_refuses_the_dict_of_a_network_and_names_ours(kind, name):
    with pytest.raises(CoagentError, match=f'"{name}"'):
        PPO(config=small(kind=kind).to_dict())


def test_tune_names_our_algorithm_before_any_trial_of_stock_ppo(local_ray, tmp_path):
    config = with_coagents(PPOConfig().environment("CartPole-v1"), OPTION_CRITIC)
    run = tune.RunConfig(storage_path=str(tmp_path), stop={"training_iteration": 1}, verbose=0)
    with pytest.raises(Exception, match='"CoagentPPO"'):
        tune.Tuner("PPO", param_space=config, run_config=run).fit()


def test_a_config_for_the_other_algorithm_is_warned_of():
    with pytest.warns(CoagentWarning, match='Name "CoagentPG"'):
        CoagentPPO.default_resource_request(small(kind=CoagentPGConfig).to_dict())
    with heard() as said:
        CoagentPG.default_resource_request(small(kind=CoagentPGConfig).to_dict())
    assert not said


def test_methods_of_a_config_subclass_are_warned_of():
    class Mine(PPOConfig):
        def get_default_learner_class(self):
            return CoagentLearner

    with pytest.warns(CoagentWarning, match="Mine's get_default_learner_class has no effect"):
        with_coagents(Mine(), FLAT)


class OneAdam(CoagentLearner):
    def configure_optimizers(self):
        parameters = [p for module in self.module.values() for p in module.parameters()]
        self.register_optimizer(optimizer=torch.optim.Adam(parameters), params=parameters, lr_or_lr_schedule=1e-3)


@pytest.mark.contract
def test_one_adam_for_all_modules_steps_as_one_for_each():
    shared = trained(small().learners(learner_class=OneAdam), 2)
    np.testing.assert_allclose(shared, trained(small(), 2), atol=1e-5)
    assert np.abs(shared - trained(small(), 0)).max() > 1e-3
    clipped = trained(small(grad_clip=1e-12).learners(learner_class=OneAdam))
    assert np.abs(clipped - trained(small(), 0)).max() < 1e-5


def test_a_module_without_an_optimiser_is_warned_of():
    class Forgetful(CoagentLearner):
        def configure_optimizers(self):
            self.configure_optimizers_for_module("_critic", self.config)

    with pytest.warns(CoagentWarning, match="no optimizer for 'act'"):
        trained(small(network=FLAT).learners(learner_class=Forgetful))


def connector(edit):
    class Edit(ConnectorV2):
        def __call__(self, *, batch, episodes, **kwargs):
            edit(episodes)
            return batch

    return lambda *_: Edit()


def flip(episodes):
    episodes[0].set_actions(new_data=1 - episodes[0].get_actions(0), at_indices=0)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (flip, "changed actions"),
        (lambda episodes: setattr(episodes[0], "is_terminated", not episodes[0].is_terminated), "how an episode ended"),
        (lambda episodes: episodes.append(episodes[0][:1]), "added or replaced"),
    ],
)
def test_a_learner_connectors_idle_change_is_warned_of(sampler, edit, message):
    with heard() as said:
        trained(small(sampler=sampler).training(learner_connector=connector(edit)))
    assert any(message in text for text in said)


def test_a_callback_that_sets_actions_is_warned_of():
    with pytest.warns(CoagentWarning, match="changed an episode's actions"):
        trained(small().callbacks(on_sample_end=lambda samples, **_: flip(samples)))


def test_an_episode_that_a_learner_connector_removes_is_not_learned_from(sampler):
    removed = []
    config = small(sampler=sampler).training(learner_connector=connector(lambda given: removed.append(given.pop())))
    with built(config) as algorithm:
        result = algorithm.train()
    learned = result["learners"]["__all_modules__"]["num_env_steps_trained"]
    assert learned == result["env_runners"]["num_env_steps_sampled"] - len(removed[0])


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


@pytest.mark.contract
def test_the_local_evaluation_runner_starts_from_the_trained_filter(sampler):
    def statistics(runner):
        filters = runner._env_to_module.get_state()["MeanStdFilter"].values()
        return [{key: np.ravel(value).tolist() for key, value in own["running_stats"][0].items()} for own in filters]

    found, config = [], small(sampler=sampler).env_runners(env_to_module_connector=lambda *_: MeanStdFilter())
    config.evaluation(evaluation_interval=9, evaluation_duration=2)
    config.callbacks(on_evaluate_start=lambda algorithm, **_: found.append(statistics(algorithm.eval_env_runner)))
    with built(config) as algorithm:
        algorithm.train()
        before = statistics(algorithm.env_runner)
        algorithm.evaluate()
        assert found == [before] == [statistics(algorithm.env_runner)]


class Nothing(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, config=None):
        pass

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, 0.0, True, False, {}


def pay_for_skill(episodes):
    for episode in episodes:
        episode.set_rewards(new_data=float(episode.agent_episodes["skill"].get_actions(0)[0]), at_indices=0)


def skills():
    coagents = {"skill": Coagent([], 2, model="tabular"), "act": Coagent(["skill"], model="tabular")}
    config = small(Nothing, Network(coagents, "act"), kind=CoagentPGConfig, credit="hindsight", critic="none")
    return config.training(lr=1.0, optimizer={"type": "sgd"}, train_batch_size_per_learner=400)


@pytest.mark.parametrize("place", ["connector", "callback"])
def test_hindsight_keeps_a_reward_for_a_hidden_output(place):
    config = skills()
    if place == "connector":
        config.training(learner_connector=connector(pay_for_skill))
    else:
        config.callbacks(on_sample_end=lambda samples, **_: pay_for_skill(samples))
    with built(config) as algorithm:
        with pytest.warns(CoagentWarning, match="hindsight"):
            algorithm.train()
        step = weights(algorithm)["skill"][1]
    # Each episode gives 0 or 1/2, and hindsight would give 0.
    assert abs(step - 0.25) < 4 * 0.25 / np.sqrt(400)


@pytest.mark.parametrize(
    "edit",
    [lambda episodes: episodes[0].agent_episodes, lambda episodes: episodes[0].set_rewards(new_data=1.0, at_indices=0)],
    ids=["reads", "pays"],
)
def test_hindsight_stays_if_user_code_only_reads_or_only_pays(edit):
    with heard() as said:
        trained(skills().training(learner_connector=connector(edit), train_batch_size_per_learner=8))
    assert not said


def test_hindsight_gives_way_to_a_connector_that_may_pass_a_hidden_output_to_the_env():
    config = skills().env_runners(module_to_env_connector=connector(lambda episodes: episodes[0].agent_episodes))
    with pytest.warns(CoagentWarning, match="hindsight"):
        trained(config.training(train_batch_size_per_learner=8))


@pytest.mark.contract
def test_asking_for_a_gpu_starts_no_ray(monkeypatch):
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray was started"))
    with pytest.raises(CoagentError, match="asks for GPU 99"):
        small(num_gpus_per_learner=1, local_gpu_idx=99).build_algo()


def test_no_critic_goes_with_evaluation_by_steps():
    config = small(kind=CoagentPGConfig, critic="none")
    config.evaluation(evaluation_interval=1, evaluation_duration=20, evaluation_duration_unit="timesteps")
    with built(config) as algorithm:
        assert algorithm.train()["evaluation"]["env_runners"]["num_env_steps_sampled"] >= 20


def test_a_policies_to_train_function_is_shown_the_batch(sampler):
    def chosen(module, batch):
        return module == "act" and batch.env_steps() == len(batch["act"]["obs"]) >= 64

    by_function, by_list = (trained(small(sampler=sampler, policies_to_train=given)) for given in (chosen, ["act"]))
    assert np.array_equal(by_function, by_list)


def test_clip_param_follows_its_schedule():
    def run(clip, iterations, **more):
        return trained(small(lr=0.02, clip_param=clip, **more), iterations)

    falling = [[0, 0.2], [10, 0.001]]
    assert np.array_equal(run(falling, 1), run(0.2, 1))
    assert not np.array_equal(run(falling, 2), run(0.2, 2))
    overrides = {name: {"clip_param": falling} for name in OPTION_CRITIC.policies}
    assert np.array_equal(run(falling, 2), run(0.5, 2, algorithm_config_overrides_per_module=overrides))
    assert read_settings({"clip_param": falling}) == {"clip_param": falling}
    with pytest.raises(CoagentError, match="from step 0"):
        small(clip_param=[[5, 0.2], [10, 0]]).validate()


def test_a_file_with_an_old_key_is_told_todays():
    for old, new in RENAMED.items():
        assert hasattr(PPOConfig(), new.partition(".")[0])
        with pytest.raises(CoagentError, match=f"Today's key is {new}"):
            read_settings({old: 1})
    for given, advice in (
        ({"model": {"fcnet_hiddens": [8]}}, "model_config"),
        ({"fcnet_hiddens": [8]}, "model_config"),
    ):
        with pytest.raises(CoagentError, match=advice):
            read_settings(given)
