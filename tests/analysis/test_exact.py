import gymnasium as gym
import numpy as np
import pytest
from coagent_envs import Gridworld, TMaze
from gymnasium.spaces import Box, Discrete, MultiBinary
from hypothesis import given, settings

from coagent_rllib import CoagentError, Network, architectures
from coagent_rllib.analysis.exact import ExactSolver, exact_gradient
from coagent_rllib.engine.blackboard import execution_cost
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.learning.models import build_models, chooser
from coagent_rllib.parsing.spaces import stack
from tests.networks import RandomMDP, option, paper, problems, slow

SEEDED = {"derandomize": True, "deadline": None, "database": None}


def tabular(action="act", substeps=1, **coagents):
    return Network({name: {"model": "tabular", **c} for name, c in coagents.items()}, action, substeps=substeps)


def assert_matches_differences(solver, tables, seed=0):
    """Along one random direction in each policy's table."""
    gradient, rng = solver.solve(tables).gradient, np.random.default_rng(seed)
    for name, table in tables.items():
        assert gradient[name].shape == table.shape
        nudge = 1e-5 * rng.normal(size=table.shape)
        above, below = (solver.solve({**tables, name: table + sign * nudge}).value for sign in (1, -1))
        assert np.vdot(gradient[name], nudge) == pytest.approx((above - below) / 2, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize(
    ("network", "gamma", "value", "cells"),
    [
        (paper, 1, -182.63566820, [(43.17184495, 24.14551584), (12.76397931, 4.93309720), (154.779278, -57.06792362)]),
        (paper, 0.9, -9.65330828, [(0.06815521, 0.03712354), (0.02156604, 0.00796768), (0.26688987, -0.09629069)]),
        (option, 0.8, -4.79527887, [(0.01578891, 0.00203627), (0.01839383, 0.01006619), (0.14229777, -0.02728759)]),
        (slow, 0.9, -8.10858530, [(0.11681269, 0.01003622), (0.55721496, -0.09041304)]),
    ],
)
def test_known_values(network, gamma, value, cells):
    exact = exact_gradient(gym.make("coagent_envs/Gridworld-v0"), network(), gamma)
    assert exact.value == pytest.approx(value, abs=1e-6)
    found = [(np.linalg.norm(table), table.flat[0]) for table in exact.gradient.values()]
    np.testing.assert_allclose(found, cells, rtol=0, atol=1e-6)


def test_tables_default_to_zeros_and_override_the_logits():
    assert exact_gradient(Gridworld(), paper(sines=False), 1).value == pytest.approx(-169 / 6)
    zeros = {"left": np.zeros(18), "right": np.zeros((9, 2)), "act": np.zeros((1, 2, 2, 4))}
    assert exact_gradient(Gridworld(), paper(), 1, zeros).value == pytest.approx(-169 / 6)


@pytest.mark.slow
@settings(max_examples=50, **SEEDED)
@given(problems())
def test_random_networks_agree_with_finite_differences(problem):
    assert_matches_differences(ExactSolver(problem.make_env(), problem.network, problem.gamma), problem.tables)


def simulate(problem, wiring, episodes):
    """Discounted returns, less costs, from the stepper, with the env's table drawn from in one batch."""
    env, rng = problem.make_env(), np.random.default_rng(0)
    keys = list(env.P)
    moves = [[[(p, keys.index(to), r, end) for p, to, r, end in env.P[s][a]] for a in keys] for s in keys]
    moves, observations = np.array(moves), stack(env.observation_space, keys)
    stepper, choose = Stepper(wiring, episodes, rng), chooser(build_models(wiring), rng)
    stepper.restart()
    state, returns, weight = rng.choice(4, episodes, p=env.initial_state_distrib), np.zeros(episodes), np.ones(episodes)
    while weight.mean() > 1e-4:
        stepper.observe(observations[state], {})
        costs = []
        stepper.decide(choose, lambda: costs.append(execution_cost(wiring, stepper.executed, (episodes,))))  # noqa: B023
        returns -= weight * sum(costs)
        listed = moves[state, stepper.action() @ [2, 1] if problem.factored else stepper.action()]
        drawn = listed[np.arange(episodes), (listed[:, :2, 0].cumsum(1) < rng.random((episodes, 1))).sum(1)]
        state, returns = drawn[:, 1].astype(int), returns + weight * drawn[:, 2]
        weight = weight * problem.gamma * (1 - drawn[:, 3])
    return returns


@pytest.mark.slow
@settings(max_examples=25, **SEEDED)
@given(problems())
def test_random_networks_agree_with_the_stepper(problem):
    solver = ExactSolver(problem.make_env(), problem.network, problem.gamma)
    returns, value = simulate(problem, solver.wiring, 4000), solver.solve().value
    tolerance = 4.5 * returns.std() / np.sqrt(len(returns))
    assert abs(returns.mean() - value) < tolerance


@pytest.mark.parametrize("env_id", ["FrozenLake-v1", "CliffWalking-v1", "Taxi-v3", "coagent_envs/FourRooms-v0"])
def test_toy_text_envs(env_id):
    env, rng = gym.make(env_id), np.random.default_rng(0)
    solver = ExactSolver(env, architectures.option_critic(2, model="tabular"), 0.9)
    assert_matches_differences(solver, {name: rng.normal(size=shape) for name, shape in solver.shapes.items()})
    # Zero logits give the uniform policy, whose value the env's table yields directly.
    size, table = env.observation_space.n, env.unwrapped.P
    moves, rewards = np.zeros((size, size)), np.zeros(size)
    for state, by_action in table.items():
        for chance, after, reward, ended in (outcome for outcomes in by_action.values() for outcome in outcomes):
            moves[state, after] += chance * (not ended) / len(by_action)
            rewards[state] += chance * reward / len(by_action)
    uniform = env.unwrapped.initial_state_distrib @ np.linalg.solve(np.eye(size) - 0.9 * moves, rewards)
    assert solver.solve().value == pytest.approx(uniform, rel=1e-9)


def test_a_cost_is_paid_by_each_unit_and_discounted_with_its_env_step():
    idle = {"output": 2, "units": 3, "execute": 0.5}
    free, costly = (
        exact_gradient(Gridworld(), tabular(substeps=2, idle={**idle, "execution_cost": cost}, act={}), 0.9).value
        for cost in (0, 0.1)
    )
    assert costly == pytest.approx(free * (1 + 0.1 * 3 * 0.5 * 2))  # every env step gives -1


def test_a_population_equals_its_units_written_out():
    rng, unit = np.random.default_rng(0), {"inputs": ["obs"], "output": 2, "execute": 0.4}
    layer, act = rng.normal(size=(2, 9, 2)), rng.normal(size=16)
    whole = tabular(layer={**unit, "units": 2}, act={"inputs": ["layer"]})
    apart = tabular(a=unit, b=unit, act={"inputs": ["a", "b"]})
    one = exact_gradient(Gridworld(), whole, 0.9, {"layer": layer, "act": act}).gradient
    other = exact_gradient(Gridworld(), apart, 0.9, {"a": layer[0], "b": layer[1], "act": act}).gradient
    np.testing.assert_allclose(one["layer"], [other["a"], other["b"]], atol=1e-12)


def test_a_function_of_the_step_equals_the_rule_that_it_spells_out():
    tables = {"act": np.random.default_rng(0).normal(size=(9, 4))}
    rule = {"execute": {"every": 3, "offset": 2}, "execute_first": True}
    function = {"execute": lambda inputs, step: (step % 3 == 2) | (step == 0)}
    first, second, third = (
        exact_gradient(Gridworld(), tabular(act={"inputs": ["obs"], **keys}), 0.9, tables).value
        for keys in (rule, function, {"execute": rule["execute"]})
    )
    assert first == pytest.approx(second, abs=1e-12)
    assert first != pytest.approx(third, abs=1e-3)


def broken_table():
    env = RandomMDP()
    env.P[0][0].pop()
    return env


HELD = {"output": 2, "execute": 0.5}


@pytest.mark.parametrize(
    ("env", "network", "gamma", "message"),
    [
        (Gridworld, architectures.option_critic(), 0.9, "coagent 'terminate'.*tabular.*mlp"),
        (Gridworld, tabular(noise={"output": Box(0, 1)}, act={}), 0.9, "coagent 'noise'.*discrete outputs"),
        (Gridworld, Network({"act": {"model": "tabular"}}, "act", action_mask=True), 0.9, "action_mask.state"),
        (TMaze, paper(False), 0.9, "needs the env's P"),
        (lambda: gym.make("CartPole-v1"), paper(False), 0.9, "needs the env's P"),
        (lambda: gym.wrappers.FlattenObservation(Gridworld()), paper(False), 0.9, "FlattenObservation"),
        (lambda: gym.wrappers.TransformAction(Gridworld(), abs, Discrete(4)), paper(), 0.9, "TransformAction"),
        (lambda: gym.wrappers.ClipReward(Gridworld(), 0, 1), paper(), 0.9, "ClipReward"),
        (broken_table, paper(False), 0.9, "add up to 1"),
        (Gridworld, tabular(layer={**HELD, "units": 60}, act={}), 0.9, "limit of 200,000"),
        (Gridworld, tabular(layer={**HELD, "units": 11}, act={}), 0.9, "limit of 10,000,000"),
        (Gridworld, tabular(layer={"output": MultiBinary(5000)}, act={}), 0.9, "limit of 1,000"),
        (Gridworld, tabular(act={"execute": {"every": 10**9}}), 0.9, "limit of 200,000"),
        (Gridworld, tabular(act={"execute": 0.0}), 1, "never end"),
        (Gridworld, tabular(act={"model": {"kind": "tabular", "logits": [99, 0, 0, 0]}}), 1, "all but never end"),
        (Gridworld, tabular(act={"execute": lambda _, step: 1 / (1 + step)}), 0.9, "coagent 'act'.*repeat"),
        (Gridworld, tabular(act={"execute": lambda _, step: step < 5000}), 0.9, "coagent 'act'.*repeat"),
        (Gridworld, tabular(act={"execute": lambda _, step: step}), 0.9, "coagent 'act'.*from 0 to 1"),
        (Gridworld, paper(), 1.5, "gamma"),
    ],
)
def test_refusals(env, network, gamma, message):
    with pytest.raises(CoagentError, match=message):
        exact_gradient(env(), network, gamma)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"akt": 0}, "Did you mean 'act'"),
        ({"act": np.zeros(3)}, r"needs \(2, 2, 4\)"),
        ({"act": [np.nan] * 16}, "finite"),
    ],
)
def test_bad_tables(tables, message):
    with pytest.raises(CoagentError, match=message):
        exact_gradient(Gridworld(), paper(), 0.9, tables)
