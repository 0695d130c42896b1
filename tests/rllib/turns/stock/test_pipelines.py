"""Stock PPO with the mapping and the callback, as people run it: it learns, scales out, resumes, or is refused."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from coagent_envs import Dispatch
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.appo import APPOConfig
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.core.distribution.torch.torch_distribution import TorchDeterministic
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv

from coagent_rllib import CoagentError, Network, architectures, parallel_env
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.rllib import ExecutionMaskCallback, TurnsRunner
from tests.rllib.turns.stock.configs import ENVS, Linear, learner_of, stock, weights, with_module
from tests.toy_envs import Spaces

OPTIONS = architectures.option_critic(options=2)
TEAM = architectures.team(Dispatch().machines, masks=True, duration={"info": "elapsed"})
TASKS = {"cartpole": ("CartPole-v1", OPTIONS), "dispatch": (lambda: Dispatch(shift=20), TEAM)}
FLAT = Network({"act": {"inputs": ["obs"]}}, "act")
LEARNING = {
    "num_envs_per_env_runner": 8,
    "train_batch_size_per_learner": 1500,
    "minibatch_size": 128,
    "num_epochs": 4,
    "vf_clip_param": np.inf,
    "episodes_to_numpy": False,  # which RLlib would do again for every finished episode on each turn
}


def reaches(algorithm, goal, iterations):
    for _ in range(iterations):
        results = algorithm.train()["env_runners"]
        if results["episode_return_mean"] >= goal:
            return results
    raise AssertionError(f"the return is {results['episode_return_mean']}")


@pytest.mark.slow
def test_option_critic_learns_cartpole(build):
    """A random policy earns 22."""
    algorithm = build(stock("CartPole-v1", OPTIONS, "PettingZooEnv", **LEARNING, lr=5e-3, lambda_=0.9))
    assert (type(algorithm.env_runner), type(learner_of(algorithm)).__name__) == (
        MultiAgentEnvRunner,
        "PPOTorchLearner",
    )
    rates = reaches(algorithm, 45, 30)["execution_rate"]
    assert rates["terminate"] == rates["act"] == 1 > rates["option"] > 0


@pytest.mark.slow
def test_a_team_learns_dispatch(build):
    """A random team earns 39 in this shift, and one that discounts by turns less. The optimum is 75."""
    config = stock(lambda: Dispatch(shift=30), TEAM, **LEARNING, lr=0.02, gamma=0.9, lambda_=0.7)
    assert reaches(build(config), 48, 30)["episode_return_max"] < 100


def lstm(config):
    return config.rl_module(model_config={"use_lstm": True, "lstm_cell_size": 8, "max_seq_len": 5})


def remote(config):
    """With a filter, whose statistics RLlib cannot merge by itself where the agents' inputs differ."""
    return config.env_runners(num_env_runners=1, env_to_module_connector=lambda *_: MeanStdFilter(multi_agent=True))


@pytest.mark.slow
@pytest.mark.parametrize("variant", [lstm, with_module, remote])
@pytest.mark.parametrize("kind", ENVS)
@pytest.mark.parametrize("task", TASKS)
@pytest.mark.contract
def test_it_trains_with_the_users_parts(build, task, kind, variant):
    algorithm = build(variant(stock(*TASKS[task], kind, train_batch_size_per_learner=256, lr=1e-3)))
    before = weights(algorithm)
    results = [algorithm.train() for _ in range(2)][-1]
    assert all((after != before[name]).any() for name, after in weights(algorithm).items())
    assert all(np.isfinite(results["learners"][name]["total_loss"]) for name in before)
    assert results["env_runners"]["execution_rate"].keys() == before.keys()
    if task == "cartpole":
        assert results["env_runners"]["episode_return_min"] >= 8
        assert results["env_runners"]["episode_return_max"] <= results["env_runners"]["episode_len_max"] / 3


@pytest.mark.slow
def test_both_envs_give_the_same_update(build):
    found = []
    for kind in ENVS:
        algorithm = build(stock(*TASKS["dispatch"], kind, minibatch_size=None, disable_env_checking=True))
        algorithm.train(), algorithm.train()
        found.append(weights(algorithm))
    for name in TEAM.policies:
        np.testing.assert_allclose(found[0][name], found[1][name], atol=1e-5)


@pytest.mark.slow
@pytest.mark.contract
def test_it_evaluates_and_goes_on_from_a_checkpoint_with_a_remote_learner(build, tmp_path):
    class Strict(Dispatch):
        def step(self, action):
            offers = self._info(self._states)
            assert all(own["action_mask"][action[name]] for name, own in offers.items() if own["acts"])
            return super().step(action)

    config = stock(lambda: Strict(shift=20), TEAM, disable_env_checking=True)
    config.evaluation(evaluation_interval=1, evaluation_duration=2, evaluation_config={"explore": False})
    first = build(config)
    first.save_to_path(tmp_path / "untrained")
    assert first.train()["evaluation"]["env_runners"]["execution_rate"].keys() == set(TEAM.policies)
    first.save_to_path(tmp_path / "trained")
    first.restore_from_path(tmp_path / "untrained")

    second = Algorithm.from_checkpoint(tmp_path / "trained")
    assert second.train()["training_iteration"] == 2
    second.stop()
    third = build(config.copy(copy_frozen=False).learners(num_learners=1))
    third.restore_from_path(tmp_path / "trained")
    assert np.isfinite(third.train()["learners"]["machine_0"]["total_loss"])


def test_shared_policies_functions_and_units_with_policies_of_their_own_train(build):
    coagents = {
        "sign": {"inputs": ["obs"], "output": 2, "function": lambda inputs: int(inputs["obs"][2] > 0), "latency": 1},
        "left": {"inputs": ["sign"], "output": 2, "execute": 0.5, "policy": "both"},
        "right": {"inputs": ["sign"], "output": 2, "execute": 0.2, "policy": "both"},
        "act": {"inputs": ["left", "right"], "output": None},
        "crowd": {"output": 2, "units": 2, "execute": 0.5},
    }
    config = stock("CartPole-v1", Network(coagents, "act"), "PettingZooEnv")
    shared = {"left": "both", "right": "both"}
    config.multi_agent(policies={"both", "act", "crowd_0", "crowd_1"}, policy_mapping_fn=lambda a, _: shared.get(a, a))
    before = weights(algorithm := build(config))
    assert algorithm.train()["env_runners"]["execution_rate"].keys() == coagents.keys()
    assert all((after != before[name]).any() for name, after in weights(algorithm).items())


def test_a_mixed_output_trains_in_the_aec_env(build):
    assert np.isfinite(build(stock(mixed, FLAT, "PettingZooEnv")).train()["learners"]["act"]["total_loss"])


def mixed():
    return Spaces(action="mixed")


def one(**keys):
    return Network({"it": {"inputs": ["obs"], "output": 2, **keys}, "act": {"inputs": ["it"]}}, "act")


def cartpole(network=OPTIONS, kind="CoagentEnv", **settings):
    return stock("CartPole-v1", network, kind, **settings)


class Parallel(ParallelPettingZooEnv):
    def __init__(self, config=None):
        super().__init__(parallel_env("CartPole-v1", OPTIONS))


class OwnDistribution(Linear):
    def setup(self):
        super().setup()
        self.action_dist_cls = TorchDeterministic


def appo():
    config = APPOConfig().environment(cartpole().env).env_runners(num_env_runners=0).callbacks(ExecutionMaskCallback)
    return config.multi_agent(policies=cartpole().policies, policy_mapping_fn=cartpole().policy_mapping_fn)


REFUSED = {
    "execution_budget of 'act'": lambda: cartpole(architectures.learned_hold(0.1)),
    "recurrent model of 'it'": lambda: cartpole(one(model="gru")),
    "recurrent model": lambda: cartpole(one(model="lstm"), "PettingZooEnv", num_env_runners=1),
    "both discrete and continuous": lambda: stock(mixed, FLAT),
    "do not serve Discrete": lambda: stock(Spaces, FLAT, "PettingZooEnv"),
    "do not serve MultiBinary": lambda: stock(lambda: Spaces(action="multi_binary"), FLAT, "PettingZooEnv"),
    "a policy for each unit of 'it'": lambda: cartpole(one(units=2), "PettingZooEnv"),
    "env is a Parallel": lambda: cartpole().environment(Parallel),
    "needs a policy for each coagent": lambda: (
        type(cartpole())().environment("CartPole-v1").env_runners(num_env_runners=0).callbacks(ExecutionMaskCallback)
    ),
    "2 learners": lambda: cartpole(num_learners=2),
    "has no credit": lambda: cartpole(learner_config_dict={"credit": "hindsight"}),
    "has no max_kl": lambda: cartpole(learner_config_dict={"max_kl": 0.1}),
    "one gamma": lambda: cartpole().rl_module(algorithm_config_overrides_per_module={"act": {"gamma": 0.5}}),
    "Remove TurnsRunner": lambda: cartpole(env_runner_cls=TurnsRunner),
    "default connectors": lambda: cartpole(add_default_connectors_to_learner_pipeline=False),
    "is a TorchDeterministic": lambda: with_module(stock(*TASKS["dispatch"]), OwnDistribution),
    "this is a APPOConfig": appo,
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_it_cannot_do_is_refused_when_the_algorithm_is_built(build, reason):
    with pytest.raises(CoagentError, match=f"{reason}.*CoagentPPOConfig"):
        build(REFUSED[reason]())


def test_a_module_that_draws_past_its_mask_is_stopped(build):
    class Draws(Linear):
        def _forward_exploration(self, batch, **kwargs):
            actions = torch.zeros(len(batch["obs"]), 1, dtype=torch.long)
            return self._forward(batch) | {"actions": actions, "action_logp": torch.zeros(len(actions))}

    with pytest.raises(CoagentError, match="draws its own actions"):
        build(with_module(stock(*TASKS["dispatch"]), Draws)).train()


def test_a_model_that_has_no_effect_is_pointed_out(build):
    with pytest.warns(CoagentWarning, match=r"model of \['it'\] has no effect"):
        build(cartpole(one(model={"hidden": [4]})))


@pytest.mark.slow
def test_a_failing_env_is_restarted(build):
    steps = [0]

    class Flaky(gym.Wrapper):
        def step(self, action):
            steps[0] += 1
            if steps[0] == 30:
                raise OSError
            return self.env.step(action)

    config = stock(lambda: Flaky(Dispatch(shift=20)), TEAM, restart_failed_sub_environments=True)
    algorithm = build(config.environment(disable_env_checking=True))
    assert all(np.isfinite(algorithm.train()["learners"]["machine_0"]["total_loss"]) for _ in range(2))
    assert steps[0] > 60
