"""`preset: auto` and `reuse_batches` from Python."""

import copy

import numpy as np
import pytest
from ray import tune
from ray.rllib.algorithms.ppo import PPOConfig
from ray.tune.schedulers import PopulationBasedTraining

from coagent_rllib import CoagentError, CoagentPolicy, architectures
from coagent_rllib.learning.preset.keys import CHOSEN, KEYS, OVERRIDES
from coagent_rllib.rllib import CoagentPGConfig, CoagentPPO, CoagentPPOConfig, with_coagents
from coagent_rllib.rllib.runners.samples import rollouts_of
from tests.configs import OPTION_CRITIC, small, weights
from tests.rllib.building import built, heard


def auto(env="CartPole-v1", network=OPTION_CRITIC, **options):
    options = {"preset": "auto", "total_env_steps": 100_000} | options
    return CoagentPPOConfig().environment(env).coagents(network=network, **options).debugging(seed=0)


def brief(**options):
    return auto(**{"total_env_steps": 1000} | options).training(train_batch_size=128, minibatch_size=64)


def checked(config):
    config = config.copy(copy_frozen=False)
    config.validate()
    return config


def test_python_keeps_the_classic_defaults():
    config = checked(CoagentPPOConfig().environment("CartPole-v1").coagents(network=OPTION_CRITIC))
    assert (config.lr, config.reuse_batches, config.optimizer, config.max_gamma) == (1e-3, 1, {}, None)


def test_the_schedules_span_the_run_and_all_choices_are_among_the_keys():
    config = checked(auto())
    assert config.lr == [[0, 2e-3], [50_000, 2e-3], [100_000, 0]]
    assert checked(config.copy().coagents(total_env_steps=200_000)).lr[-1] == [200_000, 0]
    assert checked(auto(total_env_steps=None)).lr == 2e-3
    assert {key.lstrip("_") for key in config._chosen} == {*CHOSEN, OVERRIDES, "model_config"} <= set(KEYS)


@pytest.mark.parametrize(
    ("env", "steps", "reuse"), [("Pendulum-v1", 1e6, 1), ("Pendulum-v1", 5e5, 4), ("CartPole-v1", 1e6, 4)]
)
def test_only_a_long_run_with_few_real_actions_does_without_reuse(env, steps, reuse):
    config = checked(auto(env, total_env_steps=int(steps)))
    assert (config.reuse_batches, config.reuse_batches * config.num_epochs) == (reuse, 8)


def test_overlap_shortens_the_reuse():
    config = checked(auto().env_runners(num_env_runners=1))
    assert (config.reuse_batches, checked(config.coagents(overlap=True)).reuse_batches) == (4, 2)


@pytest.mark.parametrize("key", CHOSEN)
@pytest.mark.parametrize("way", ["before", "after", "item", "dict"])
def test_a_setting_wins_even_at_its_classic_default(key, way):
    value = getattr(CoagentPPOConfig(), key)
    config = auto()
    if way == "before":
        config = CoagentPPOConfig().update_from_dict({key: value}).environment("CartPole-v1")
        config.coagents(network=OPTION_CRITIC, preset="auto")
    elif way == "after":
        config = checked(config)
        setattr(config, key, value)
    elif way == "item":
        config[key] = value
    else:  # as Tune hands it on
        config = CoagentPPOConfig().update_from_dict(config.to_dict() | {key: value})
    config = checked(config)
    assert getattr(config, key) == value
    assert config.entropy_coeff if key == "reuse_batches" else config.reuse_batches > 1


def test_a_search_can_turn_the_preset_on_in_a_classic_config_s_dict():
    given = CoagentPPOConfig().environment("CartPole-v1").coagents(network=OPTION_CRITIC).training(lr=1e-3).to_dict()
    config = checked(CoagentPPOConfig().update_from_dict(given | {"preset": "auto", "lambda": 0.5}))
    assert (config.lr, config.lambda_, config.reuse_batches) == (1e-3, 0.5, 4)


def test_a_converted_config_keeps_what_differs_from_stock():
    stock = PPOConfig().environment("CartPole-v1").training(lr=3e-4)
    config = checked(with_coagents(stock, OPTION_CRITIC, preset="auto"))
    assert (config.lr, config.reuse_batches, config.use_kl_loss) == (3e-4, 4, False)
    assert not config.algorithm_config_overrides_per_module  # the user's lr holds for the critic too


def test_a_module_s_overrides_and_an_evaluation_leave_the_other_choices_in_place(build):
    algorithm = build(brief(network=architectures.stochastic_mlp([4])).evaluation(evaluation_interval=1))
    learner = algorithm.learner_group._learner
    assert {type(optimizer).__name__ for optimizer in learner._named_optimizers.values()} == {"Soap"}
    assert learner.config.get_config_for_module("act").entropy_coeff == algorithm.config.entropy_coeff > 0
    assert algorithm.train()["evaluation"]["env_runners"]["episode_return_mean"] > 0


def test_the_choices_fit_the_user_s():
    config = checked(auto().multi_agent(algorithm_config_overrides_per_module={"_critic": {"lr": 0.5}}))
    assert config.get_config_for_module("_critic").lr == 0.5
    assert checked(auto().training(gamma=0.9)).max_gamma is None
    assert checked(auto().training(train_batch_size_per_learner=100)).minibatch_size == 100
    assert checked(auto().env_runners(rollout_fragment_length=50)).total_train_batch_size == 1600
    assert checked(auto().rl_module(model_config={"fcnet_activation": "elu"})).model_config["fcnet_activation"] == "elu"
    for critic in ("local", "none"):
        with built(brief(critic=critic)) as algorithm:
            algorithm.train()
            assert algorithm.config.reuse_batches == 1


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"reuse_batches": 2, "critic": "local"}, "has none where its coagent holds"),
        ({"reuse_batches": 2, "critic": "none"}, "there is no critic"),
        ({"reuse_batches": 2, "kind": CoagentPGConfig}, "one plain gradient step"),
        ({"novelty_bonus": 1.0, "kind": CoagentPGConfig}, "the theorem's gradient"),
        ({"preset": "auto", "kind": CoagentPGConfig}, "the theorem's gradient"),
        ({"preset": "atuo"}, "auto"),
        ({"reuse_batches": 0}, "reuse_batches"),
        ({"max_gamma": 0.9}, "rises from gamma"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(settings, reason):
    with pytest.raises(CoagentError, match=reason):
        small(**settings).validate()


def test_an_update_learns_from_the_last_batches_and_the_moments_count_each_step_once(sampler):
    with built(small(sampler=sampler, reuse_batches=3, normalize_observations=True)) as algorithm:
        results = [algorithm.train() for _ in range(5)]
        sampled = [result["env_runners"]["num_env_steps_sampled"] for result in results]
        trained = [result["learners"]["__all_modules__"]["num_env_steps_trained"] for result in results]
        assert trained == pytest.approx([sum(sampled[max(0, n - 2) : n + 1]) for n in range(5)], abs=12)
        count = CoagentPolicy.from_algorithm(algorithm).models["act"].standardiser.count.item()
        assert count == pytest.approx(sum(sampled), abs=12)


@pytest.mark.parametrize(("until", "counted"), [(None, [1, 2, 3]), (200, [1, 2, 2])])
def test_the_moments_stay_after_normalize_until(until, counted):
    with built(brief(env="Pendulum-v1", network=architectures.flat(), normalize_until=until)) as algorithm:
        counts = []
        for _ in counted:
            algorithm.train()
            counts.append(CoagentPolicy.from_algorithm(algorithm).models["act"].standardiser.count.item() / 128)
    assert counts == counted


def test_the_observation_limit_keeps_a_rare_entry_small():
    with built(small("LunarLander-v3", normalize_observations=True, observation_limit=2.0)) as algorithm:
        samples = algorithm._collect()
        algorithm._learn(samples)
        policy = CoagentPolicy.from_algorithm(algorithm)
        (rollout,) = rollouts_of(samples, policy.wiring, None)
        moments, seen = policy.models["act"].standardiser, rollout.board[rollout.valid][:, :8]
        assert (np.abs(seen - moments.mean.numpy()[:8]) <= 2.001 * moments.variance.sqrt().numpy()[:8]).all()


@pytest.mark.parametrize(("bias", "moves"), [(3.0, -2.0), (-1.5, 0.5), (0.9, 0.0)])
def test_the_bound_penalty_pulls_a_mean_back_by_as_far_as_it_lies_outside(bias, moves):
    def after_a_step(penalty):
        linear = architectures.flat("linear")
        config = small("Pendulum-v1", network=linear, bound_penalty=penalty, lr=1e-3, num_epochs=1, minibatch_size=None)
        with built(config.training(optimizer={"type": "sgd"})) as algorithm:
            state = algorithm.get_weights(["act"])
            (key,) = (key for key in state["act"] if key.endswith("bias"))
            state["act"][key.replace("bias", "weight")][:] = 0
            state["act"][key][:] = bias
            algorithm.set_weights(state)
            algorithm.train()
            return algorithm.get_weights(["act"])["act"][key].item()

    assert (after_a_step(10.0) - after_a_step(0.0)) / 1e-2 == pytest.approx(moves, abs=1e-3)


@pytest.mark.contract
def test_a_restored_run_makes_the_same_update(sampler, build, tmp_path):
    first = build(brief(sampler=sampler).training(optimizer={"type": "soap", "precondition_frequency": 5}))
    for _ in range(4):
        first.train()
    second = CoagentPPO.from_checkpoint(first.save_to_path(tmp_path))
    try:
        samples = first._collect()
        for algorithm in (first, second):
            algorithm.learner_group._learner._weights_seq_no = 0  # which seeds the shuffle
            algorithm._learn(copy.deepcopy(samples))
        for name, own in weights(first).items():
            np.testing.assert_allclose(weights(second)[name], own, atol=1e-6)
        gammas = [algorithm.learner_group._learner._gamma() for algorithm in (first, second)]
        assert gammas[0] == pytest.approx(gammas[1])
    finally:
        second.stop()


def test_a_checkpoint_keeps_its_choices_under_a_later_preset(build, tmp_path, monkeypatch):
    first = build(brief())
    monkeypatch.setattr("coagent_rllib.learning.preset.choice._LR", 0.5)
    second = CoagentPPO.from_checkpoint(first.save_to_path(tmp_path))
    second.stop()
    assert second.config.lr == first.config.lr


def test_a_longer_run_goes_on_from_a_finished_one_with_its_activation(build, tmp_path):
    first = build(brief(total_env_steps=256))
    with heard() as said:
        for _ in range(3):
            first.train()
    assert any("lr has fallen to 0" in message for message in said)
    longer = build(brief(total_env_steps=5_000_000))
    assert longer.config.model_config["fcnet_activation"] == "elu"
    longer.restore_from_path(first.save_to_path(tmp_path))
    assert CoagentPolicy.from_algorithm(longer).models["act"].options.activation == "tanh"
    np.testing.assert_array_equal(weights(longer)["act"], weights(first)["act"])
    longer.train()
    assert not np.allclose(weights(longer)["act"], weights(first)["act"])


@pytest.mark.slow
def test_remote_runners_and_learners(build, tmp_path):
    algorithm = build(brief().env_runners(num_env_runners=1).learners(num_learners=2))
    for _ in range(3):
        algorithm.train()
    algorithm.restore_from_path(algorithm.save_to_path(tmp_path))
    assert algorithm.train()["learners"]["__all_modules__"]["num_env_steps_trained"] >= 4 * 128
    replicas = algorithm.learner_group.foreach_learner(lambda learner: learner.module["act"].get_state())
    np.testing.assert_equal(*(result.get() for result in replicas))
    assert algorithm._diagnosis() == []


@pytest.mark.slow
@pytest.mark.usefixtures("local_ray")
def test_pbt_hands_on_the_kept_batches(tmp_path):
    space = brief(network=architectures.flat(), total_env_steps=10_000).to_dict()
    scheduler = PopulationBasedTraining(
        "training_iteration", perturbation_interval=4, hyperparam_mutations={"lr": [1e-3, 4e-3]}, synch=True
    )
    grid = tune.Tuner(
        CoagentPPO,
        param_space=space,
        tune_config=tune.TuneConfig("max", "env_runners/episode_return_mean", scheduler=scheduler, num_samples=2),
        run_config=tune.RunConfig(storage_path=str(tmp_path), stop={"training_iteration": 6}, verbose=0),
    ).fit()
    assert scheduler._num_perturbations
    for result in grid:
        assert result.metrics["config"]["lr"] in (1e-3, 4e-3)
        assert result.metrics["learners"]["__all_modules__"]["num_env_steps_trained"] >= 4 * 128
