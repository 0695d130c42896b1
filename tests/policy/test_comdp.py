import coagent_envs  # noqa: F401
import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from gymnasium.utils.env_checker import check_env
from scipy.special import softmax

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Every, Network, architectures, comdp, exact_gradient
from coagent_rllib.learning.models import build_models
from coagent_rllib.network.layout.wiring import Wiring
from tests import networks

GRID = "coagent_envs/Gridworld-v0"
RIGHT = {"kind": "tabular", "logits": [-30, -30, -30, 30]}


def corridor(steps, **settings):
    return gym.make(GRID, rows=1, columns=steps + 1, **settings)


def beside_a_walker(coagent, **settings):
    """`it` has no effect on the env, in which `act` always goes right."""
    return Network({"it": coagent, "act": Coagent(model=RIGHT)}, "act", **settings)


def policy_on(env, network):
    wiring = Wiring(network, env.observation_space, env.action_space)
    return CoagentPolicy(wiring, build_models(wiring))


def episode(env, choose, seed=None):
    """(reward, discount, terminated, truncated) of each step."""
    steps, (observation, _) = [], env.reset(seed=seed)
    while not (steps and any(steps[-1][2:])):
        observation, reward, terminated, truncated, info = env.step(choose(observation))
        steps.append((reward, info["discount"], terminated, truncated))
    return steps


@pytest.mark.filterwarnings("ignore:.*(infinity|not having a spec|symmetric and normalized)")
@pytest.mark.parametrize(
    ("env", "network", "coagent"),
    [
        (GRID, networks.paper(), "act"),
        (GRID, networks.slow(), "manager"),
        ("CartPole-v1", architectures.option_critic(), "option"),
        ("CartPole-v1", architectures.stochastic_mlp([3], 0.5), "layer1_2"),
        ("Pendulum-v1", architectures.option_critic(), "act"),
    ],
)
def test_it_passes_gymnasiums_checker(env, network, coagent):
    check_env(comdp(env, network, coagent, gamma=0.9))


@pytest.mark.slow
@pytest.mark.parametrize(("coagent", "unit"), [("pair_1", 1), ("act", 0)])
def test_its_objective_is_the_networks(coagent, unit):
    """J_i = J, for a table other than the frozen one. Without the reported discount it is not."""
    rng, gamma, name = np.random.default_rng(0), 0.6, coagent.partition("_")[0]
    coagents = {
        "pair": Coagent(["act@prev"], 2, 0.4, units=2, model="tabular", execution_cost=0.4),
        "act": Coagent(["obs", "pair"], execute=Every(4, offset=3), model="tabular", execution_cost=0.3),
    }
    tables = {"pair": 2 * rng.normal(size=(2, 4, 2)), "act": 2 * rng.normal(size=(4, 4, 4))}
    frozen = networks.with_tables(Network(coagents, "act", substeps=2), tables)
    tables[name][unit if name == "pair" else ...] *= -1
    changed = networks.with_tables(frozen, tables)
    body = policy_on(networks.RandomMDP(), changed).models[name].body
    probabilities = softmax(body.logits.detach().double().numpy()[unit], axis=-1).reshape(-1, tables[name].shape[-1])

    def choose(observation):
        row = probabilities[body.rows(torch.tensor(observation))]
        return rng.choice(len(row), p=row)

    env, returns = comdp(networks.RandomMDP(), frozen, coagent, gamma), []
    for index in range(1500):
        rewards, discounts, *_ = np.array(episode(env, choose, None if index else 0)).T
        returns.append([rewards @ np.cumprod([1, *discounts[:-1]]), rewards.sum()])
    exact = exact_gradient(networks.RandomMDP(), changed, gamma).value
    right, undiscounted = np.abs(np.mean(returns, axis=0) - exact) / (np.std(returns, axis=0) / np.sqrt(len(returns)))
    assert right < 3.5 < undiscounted


def test_the_action_takes_the_place_of_the_frozen_output():
    env = comdp(corridor(3), Network({"act": Coagent(model=RIGHT)}, "act"), "act")
    actions = iter([3, 2, 3, 3, 3])
    assert len(episode(env, lambda _: next(actions))) == 5


def test_a_unit_is_replaced_alone():
    pair = Coagent([], 2, units=2, model={"kind": "tabular", "logits": [-30, 30]})
    only_after_1_and_0 = {"kind": "tabular", "logits": 60 * np.eye(4)[[2, 2, 3, 2]]}
    network = Network({"pair": pair, "act": Coagent(["pair"], model=only_after_1_and_0)}, "act")
    assert len(episode(comdp(corridor(2), network, "pair_1"), lambda _: 0)) == 2
    assert len(episode(comdp(corridor(2), network, "pair_0"), lambda _: 0)) == 200


def test_rewards_between_executions_are_discounted():
    env = comdp(corridor(5), beside_a_walker(Coagent(["obs"], 2, Every(3))), "it", gamma=0.5)
    assert episode(env, lambda _: 0) == [(-1.75, 0.125, False, False), (-1.5, 0.25, True, False)]


def test_substeps_are_discounted_once_and_costs_count():
    network = beside_a_walker(Coagent(["obs"], 2, execution_cost=0.25), substeps=2)
    steps = episode(comdp(corridor(1), network, "it", gamma=0.5), lambda _: 0)
    assert steps == [(-0.25, 1.0, False, False), (-1.25, 0.5, True, False)]


def test_what_precedes_the_first_execution_belongs_to_the_first_step():
    env = comdp(corridor(5), beside_a_walker(Coagent(["obs"], 2, Every(3, offset=1))), "it", gamma=0.5)
    observation, info = env.reset()
    assert (observation.argmax(), info) == (1, {"executes": True})
    observation, reward, _, _, info = env.step(0)
    assert (observation.argmax(), reward) == (4, -1.875)
    assert info == {"executes": True, "discount": 0.0625, "env_steps": 4, "env_reward": -4.0}


def test_an_episode_without_an_execution_has_one_step():
    env = comdp(corridor(2), beside_a_walker(Coagent(["obs"], 2, Every(9, offset=5))), "it", gamma=0.5)
    assert env.reset()[1] == {"executes": False}
    assert episode(env, lambda _: 0) == [(-1.5, 0.25, True, False)]
    with pytest.raises(CoagentError, match="Call reset"):
        env.step(0)


def test_a_time_limit_shows_the_inputs_of_the_last_observation():
    echo = Coagent(["obs"], 6, model={"kind": "tabular", "logits": 60 * np.eye(6)})
    network = Network({"echo": echo, "it": Coagent(["echo"], 2, Every(9)), "act": Coagent(model=RIGHT)}, "act")
    env = comdp(corridor(5, max_episode_steps=3), network, "it")
    env.reset()
    observation, reward, terminated, truncated, _ = env.step(0)
    assert (observation.argmax(), reward, terminated, truncated) == (3, -3, False, True)


def test_the_others_stay_frozen_while_the_policy_trains_on():
    policy = policy_on(corridor(3), beside_a_walker(Coagent(["obs"], 2)))
    env = comdp(corridor(3), policy, "it")
    policy.models["act"].body.logits.detach().neg_()
    assert len(episode(env, lambda _: 0, seed=0)) == 3


def test_it_passes_on_the_action_mask():
    env = comdp("Taxi-v3", Network({"act": Coagent(["obs"])}, "act", action_mask=True), "act")
    assert env.reset(seed=3)[1]["action_mask"].tolist() == gym.make("Taxi-v3").reset(seed=3)[1]["action_mask"].tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((GRID, networks.option(), "opton"), "no coagent 'opton'. Did you mean 'option'"),
        ((GRID, architectures.stochastic_mlp([3]), "layer1"), "population.*'layer1_0'"),
        ((GRID, beside_a_walker(Coagent([], Box(0, 1), 0.0)), "it"), "'it' never executes"),
        ((GRID, networks.option(), "act", 1.5), "gamma must be a number from 0 to 1"),
        (("FrozenLake-v1", policy_on(gym.make(GRID), networks.paper(False)), "act"), r"Discrete\(16\).*Discrete\(9\)"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(CoagentError, match=message):
        comdp(*arguments)
