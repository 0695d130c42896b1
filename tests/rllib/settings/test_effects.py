"""A setting holds, or says that it does not."""

import warnings

import numpy as np
import pytest
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

from coagent_rllib import CoagentError
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.rllib.settings.file_keys import read_settings
from coagent_rllib.rllib.settings.unsupported import RENAMED
from tests.configs import small, train_once

MOMENTUM = {"type": "sgd", "momentum": 0.9}


def restored(build, folder, saved, present):
    first, second = build(small(**saved)), build(small(**present))
    first.train()
    second.restore_from_path(first.save_to_path(folder))
    return first.learner_group._learner, second.learner_group._learner, second


@pytest.mark.parametrize(
    ("saved", "present", "moment"),
    [
        (MOMENTUM, {"type": "sgd", "momentum": 0.1, "weight_decay": 0.01}, "momentum_buffer"),
        ({}, {"betas": (0.5, 0.6), "eps": 1e-3, "amsgrad": True}, "exp_avg_sq"),
    ],
)
@pytest.mark.contract
def test_a_restore_keeps_the_configs_optimiser_and_the_checkpoints_moments(build, tmp_path, saved, present, moment):
    first, second, algorithm = restored(build, tmp_path, {"optimizer": saved}, {"optimizer": present})
    old, new = (learner.get_optimizer("act").state_dict() for learner in (first, second))
    assert new["param_groups"][0].items() >= {key: value for key, value in present.items() if key != "type"}.items()
    assert new["state"][0][moment].tolist() == old["state"][0][moment].tolist()
    assert train_once(algorithm)[0]["act"].any()


@pytest.mark.parametrize(("saved", "present"), [(MOMENTUM, {"type": "adam"}), ({"type": "adam"}, MOMENTUM)])
def test_another_type_of_optimiser_starts_afresh_and_says_so(build, tmp_path, saved, present):
    with pytest.warns(CoagentWarning, match="another type of optimizer"):
        _, learner, algorithm = restored(build, tmp_path, {"optimizer": saved}, {"optimizer": present})
    assert type(learner.get_optimizer("act")).__name__.lower() == present["type"]
    assert np.isfinite(train_once(algorithm)[0]["act"]).all()


@pytest.mark.parametrize("coefficient", [0.2, 3.0])
def test_a_new_kl_coefficient_takes_the_place_of_the_adapted_one(build, tmp_path, coefficient):
    saved = {"use_kl_loss": True, "kl_coeff": 0.2}
    first, second, _ = restored(build, tmp_path, saved, saved | {"kl_coeff": coefficient})
    assert first.kl_coefficients["act"] != 0.2
    assert second.kl_coefficients["act"] == (first.kl_coefficients["act"] if coefficient == 0.2 else 3.0)


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        ("CartPole-v1", {"_model_config": {"vf_share_layers": True}}, "vf_share_layers"),
        ("CartPole-v1", {"_model_config": {"free_log_std": False}}, "free_log_std"),
        ("Pendulum-v1", {"_model_config": DefaultModelConfig(vf_share_layers=False)}, "free_log_std"),
        ("CartPole-v1", {"_model_config": DefaultModelConfig(vf_share_layers=False)}, None),
        ("CartPole-v1", {"policy_mapping_fn": lambda *_, **__: "act"}, "policy_mapping_fn"),
        ("Pendulum-v1", {}, None),
    ],
)
def test_a_setting_without_effect_is_warned_of(build, env, settings, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        build(small(env, **settings))
    said = {
        str(warning.message).partition("=")[0].split()[0] for warning in caught if warning.category is CoagentWarning
    }
    assert said == ({message} if message else set())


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
