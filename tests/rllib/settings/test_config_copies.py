"""A config keeps its settings through every copy, and reaches only an Algorithm that can train it."""

import pickle

import pytest
from gymnasium.spaces import Box
from ray import tune
from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.tune.search.variant_generator import generate_variants

from coagent_rllib import Coagent, CoagentError, Network
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.rllib import CoagentLearner, CoagentPG, CoagentPGConfig, CoagentPPO, CoagentPPOConfig, with_coagents
from tests.configs import OPTION_CRITIC, small
from tests.rllib.building import built, heard
from tests.toy_envs import Script

FLAT = Network({"act": Coagent(["obs"], model="linear")}, action="act")


AWKWARD = {
    "network": {"architecture": "option_critic", "options": 2},
    "sampler": "turns",
    "critic": "local",
    "preset": "auto",
    "total_env_steps": 5000,
    "reuse_batches": 1,
    "novelty_bonus": [[0, 1], [1e3, 0]],
    "max_gamma": 0.999,
    "observation_limit": 3,
    "normalize_until": 500,
    "bound_penalty": 0.3,
    "critic_model": {"hidden": []},
    "discount_weighting": True,
    "normalize_observations": True,
    "optimism": [[0, 1], [1e3, 0]],
    "credit": "hindsight",
    "max_kl": 1,
    "critic_state": True,
    "initial_log_std": -1,
    **{"hz": None, "overlap": False, "function_workers": 0},  # which that sampler refuses
}


class Steered(Script):
    def __init__(self, config=None):
        super().__init__()
        self.action_space, self.state = Box(-1, 1, (1,)), self.observation


def ours(config):
    return {key: getattr(config, key) for key in AWKWARD}


@pytest.mark.parametrize("settings", [{"hz": 50}, {"overlap": True, "function_workers": 3}])
def test_the_settings_of_slow_envs_and_functions_survive_too(settings):
    config = small().coagents(**settings)
    for copy in (config.copy(), pickle.loads(pickle.dumps(config)), CoagentPPOConfig.from_dict(config.to_dict())):
        assert {key: getattr(copy, key) for key in settings} == settings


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
