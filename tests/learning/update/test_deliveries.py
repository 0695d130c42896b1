"""With a latency, the sampled gradient is still the exact one."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from hypothesis import HealthCheck, assume, given, settings

from coagent_rllib import CoagentError, Network, exact_gradient
from coagent_rllib.analysis.augmented import stages
from coagent_rllib.analysis.exact import ExactSolver
from coagent_rllib.analysis.gradcheck import Tally, sample_episodes
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.engine.under_way import UnderWay
from coagent_rllib.learning.models import ModelOptions, build_models, chooser
from coagent_rllib.learning.models.critics import GLOBAL, Critic
from coagent_rllib.learning.update import hindsight
from coagent_rllib.learning.update.batch import CreditOptions, build_batch
from coagent_rllib.learning.update.update import theorem
from coagent_rllib.network.layout.wiring import UNDER_WAY, Wiring
from coagent_rllib.network.model import Model
from coagent_rllib.simulators.registry import make_vector_env
from coagent_rllib.simulators.vector_envs import vectorise
from tests import networks
from tests.analysis.test_exact import assert_matches_differences, simulate
from tests.learning.update.test_hindsight import SMALL, log_likelihood, shaken

SEEDED = {"deadline": None, "derandomize": True, "database": None, "suppress_health_check": list(HealthCheck)}


class Ladder(networks.RandomMDP):
    """Four steps. On step t, action 1 pays 2^t."""

    def __init__(self):
        super().__init__()
        self.action_space, self.initial_state_distrib = Discrete(2), np.eye(4)[0]
        self.P = {t: {a: [(1.0, min(t + 1, 3), a * 2.0**t, t == 3)] for a in range(2)} for t in range(4)}


def sampled(make_env, network, episodes):
    env = vectorise([make_env] * 32)
    wiring = Wiring(network, env.single_observation_space, env.single_action_space)
    models = build_models(wiring)
    return list(sample_episodes(Sampler(env, wiring, 0), models, episodes)), wiring, models


def estimate(rollouts, wiring, models, gamma, critic=None, lambda_=1.0, averaged=False):
    tally = Tally(wiring)
    settings = replace(theorem(wiring, gamma), credit=CreditOptions(gamma, lambda_), hindsight=averaged)
    tally.add_rollouts(rollouts, wiring, models, critic, settings)
    return tally.estimate()


def copier(**slow):
    """`act` repeats what `slow` shows, which is 1 with a probability of 3/4."""
    model = {"kind": "tabular", "logits": np.log([[1, 3]] * 4)}
    slow = {"inputs": ["obs"], "output": 2, "initial": 0, "model": model, **slow}
    return Network(
        {"slow": slow, "act": {"inputs": ["slow"], "model": {"kind": "tabular", "logits": 30 * np.eye(2)}}}, "act"
    )


# With γ = 0.9, action 1 is worth 1, 1.8, 3.24 and 5.832 on steps 0 to 3. Each list has, for the output that starts on
# each step, the worth of the steps on which it shows, times the probability of that.
BY_HAND = [
    ({"latency": 2}, [3.24 + 5.832, 0, 0, 0]),
    ({"latency": 1}, [1.8, 3.24, 5.832, 0]),
    ({"latency": 2, "concurrency": 2}, [3.24, 5.832, 0, 0]),
    # Step 0's shows on step 1 if it took 1. It shows on step 2 unless step 1's took 1, and never on step 3.
    (
        {"latency": {"low": 1, "high": 2}, "concurrency": 2},
        [1.8 / 2 + 3.24 / 2, 3.24 / 2 + 5.832 / 2, 5.832 / 2, 0],
    ),
]


@pytest.mark.parametrize(("slow", "worth"), BY_HAND)
def test_a_case_worked_out_by_hand(slow, worth):
    exact = exact_gradient(Ladder(), copier(**slow), 0.9)
    assert exact.value == pytest.approx(3 / 4 * sum(worth))
    assert exact.gradient["slow"] == pytest.approx(3 / 16 * np.outer(worth, [-1, 1]), abs=1e-9)
    found = sampled(Ladder, copier(**slow), 1500)
    assert all(estimate(*found, 0.9, averaged=averaged).agrees_with(exact.gradient) for averaged in (False, True))


# Credit that begins too early is only noisier.
@pytest.mark.parametrize(("where", "shift"), [("engine", -1), ("engine", 1), ("credit", 1)])
def test_a_delivery_that_is_off_by_one_fails(shift, where, monkeypatch):
    network, arrive = copier(latency=2, concurrency=2), UnderWay.arrive
    if where == "engine":
        monkeypatch.setattr(UnderWay, "arrive", lambda self, step, *rest: arrive(self, step - shift, *rest))
    rollouts, wiring, models = sampled(Ladder, network, 1500)
    for rollout in rollouts if where == "credit" else ():
        rollout.latency["slow"] += shift
    exact = exact_gradient(Ladder(), network, 0.9).gradient
    assert not estimate(rollouts, wiring, models, 0.9).agrees_with(exact)


def small_solver(problem):
    """Leaves out the networks that would take the solver seconds."""
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(stages, "TRANSITIONS", 400_000)
            patch.setattr(stages, "STATES", 5_000)
            return ExactSolver(problem.make_env(), problem.network, problem.gamma)
    except CoagentError as error:
        assume("more than the limit" not in str(error))
        raise


@pytest.mark.slow
@settings(max_examples=30, **SEEDED)
@given(networks.problems(latency=True))
def test_the_solver_agrees_with_the_stepper_and_with_finite_differences(problem):
    solver = small_solver(problem)
    returns = simulate(problem, solver.wiring, 300 if solver.wiring.fixed else 3000)
    assert abs(returns.mean() - solver.solve().value) < 4.5 * returns.std() / np.sqrt(len(returns))
    assert_matches_differences(solver, problem.tables)


@pytest.mark.slow
@pytest.mark.parametrize("signals", [False, True])
def test_random_networks_agree_with_the_exact_gradient_under_both_kinds_of_credit(signals):
    met = set()

    @settings(max_examples=10, **SEEDED)
    @given(networks.problems(signals, latency=True))
    def check(problem):
        exact = small_solver(problem).solve().gradient
        rollouts, wiring, models = sampled(problem.make_env, problem.network, 2000)
        torch.manual_seed(0)
        critic = shaken(Critic(wiring, "shared", Model("linear"), ModelOptions()))  # any baseline leaves the mean alone
        assert estimate(rollouts, wiring, models, problem.gamma, critic).agrees_with(exact)
        assert estimate(rollouts, wiring, models, problem.gamma, averaged=True).agrees_with(exact)
        triggers = {node.coagent.execute.trigger for node in wiring.nodes.values()}
        for name, node in wiring.delayed.items():
            random = node.coagent.latency.low < node.coagent.latency.high
            met.update(
                ["random" if random else "fixed"], ["concurrent"] * (node.slots > 1), ["when"] * (name in triggers)
            )
            met.update(["hindsight"] * (name not in hindsight.obstacles(wiring)))

    check()
    assert met == {"fixed", "random", "concurrent", "when", "hindsight"}


class Table:
    """A critic with the mean return of each distinct row of those columns. It is exact if they are a Markov state."""

    def __init__(self, rollouts, wiring, gamma, blind=()):
        self.shared, self.by_policy = True, {GLOBAL: self}
        self._kept = ~np.isin(wiring.critic_columns, wiring.columns(list(blind)))
        self._values = {}
        rows = build_batch(rollouts, wiring, self, CreditOptions(gamma)).critics[GLOBAL]
        states, which = np.unique(self._read(rows.inputs), axis=0, return_inverse=True)
        means = np.bincount(which.ravel(), rows.target[:, 0]) / np.bincount(which.ravel())
        self._values = dict(zip(map(bytes, states), means, strict=True))

    def _read(self, states):
        return np.ascontiguousarray(states[:, self._kept]) + np.float32(0)  # which turns -0 into 0

    def predict(self, states):
        return np.array([self._values.get(bytes(row), 0.0) for row in self._read(states)])[:, None]


@pytest.mark.slow
def test_what_is_under_way_makes_the_critics_state_markov():
    """`first` acts only through what `slow` has under way, so at λ = 0 all its credit is the critic's word on that."""
    data = copier(latency=2, concurrency=2).to_dict()
    data["coagents"]["slow"] |= {"inputs": ["first"], "model": {"kind": "tabular", "logits": 3 * np.eye(2)}}
    data["coagents"]["first"] = {"inputs": ["obs"], "output": 2, "model": "tabular"}
    network = Network.from_dict(data)
    exact, (rollouts, wiring, models) = exact_gradient(Ladder(), network, 0.9).gradient, sampled(Ladder, network, 3000)
    for blind, right in (((), True), (["slow" + UNDER_WAY], False)):
        found = estimate(rollouts, wiring, models, 0.9, Table(rollouts, wiring, 0.9, blind), lambda_=0.0)
        # The critic's own error is not in the standard error, so the bound is one of size.
        miss = max(
            np.abs(found.mean[name] - exact[name]).max() / np.abs(exact[name]).max() for name in ("first", "slow")
        )
        assert (miss < 0.2) == right


@pytest.mark.slow
@pytest.mark.parametrize("cut", [1, 2, 3])
def test_a_cut_before_or_after_the_delivery_leaves_the_gradient_right(cut):
    network = copier(latency={"low": 1, "high": 3}, concurrency=2)
    rollouts, wiring, models = sampled(Ladder, network, 4000)
    sampler, critic = Sampler(vectorise([Ladder] * 1000), wiring, 1), Table(rollouts, wiring, 0.9)
    rollout = sampler.fragment(chooser(models, sampler.rng), 1000 * cut)
    rows = build_batch([rollout], wiring, critic, CreditOptions(0.9, 0.5)).policies["slow"]
    first = rows.inputs[:, 0] == 1
    gradients = rows.target[first, 0] * (rows.outputs[first, 0, 0] - 0.75)
    exact, error = exact_gradient(Ladder(), network, 0.9).gradient["slow"][0, 1], gradients.std() / 1000**0.5
    assert abs(gradients.mean() - exact) < 4 * 2**0.5 * error < exact  # the critic's error is no larger than this one


def test_credit_from_the_delivery_is_less_noisy_than_from_the_start():
    rollouts, wiring, models = sampled(Ladder, copier(latency=3, initial="uniform"), 1500)
    later = estimate(rollouts, wiring, models, 0.9)
    for rollout in rollouts:
        rollout.latency["slow"][:] = 0
    assert later.stderr["slow"][0, 0] < 0.7 * estimate(rollouts, wiring, models, 0.9).stderr["slow"][0, 0]


def test_the_solver_sends_an_idle_value_between_deliveries_and_refuses_a_random_function():
    act = {"model": {"kind": "tabular", "logits": [30, 0]}, "latency": 2, "idle": 1}
    assert exact_gradient(Ladder(), Network({"act": act}, "act"), 0.9).value == pytest.approx(1 + 1.8 + 5.832)
    count = itertools.count()
    network = Network({"coin": {"output": 2, "function": lambda inputs: next(count) % 2}, "act": act}, "act")
    with pytest.raises(
        CoagentError, match="'coin': the exact solver needs a function that depends on its inputs alone"
    ):
        exact_gradient(Ladder(), network, 0.9)


def test_the_critic_learns_each_delivery_with_the_new_output_hidden(monkeypatch):
    rollouts, wiring, _ = sampled(Ladder, copier(latency=2), 50)
    critic = Critic(wiring, "shared", Model("linear"), ModelOptions())
    rows = build_batch(rollouts, wiring, critic, CreditOptions(0.9)).critics[GLOBAL]
    hidden, shown = rows.inputs[:, -1] == -1, rows.inputs[:, -1] == 1
    assert (hidden.sum(), len(np.unique(rows.inputs[hidden], axis=0)), len(np.unique(rows.inputs[shown], axis=0))) == (
        50,
        1,
        2,
    )
    assert (rows.target[hidden] == rows.target[shown]).all()
    monkeypatch.setattr(
        "coagent_rllib.engine.recording.boards.WIDE", 1
    )  # as for images, whose inputs stay on their boards
    wide = build_batch(rollouts, wiring, critic, CreditOptions(0.9)).critics[GLOBAL].inputs
    assert not isinstance(wide, np.ndarray)
    assert (np.asarray(wide) == rows.inputs).all()


REWRITTEN = {
    "a population": {
        "slow": {"inputs": ["obs", "slow@prev"], "output": 2, "units": 2, "execute": 0.8, "model": "linear"},
        "act": {"inputs": ["slow", "obs", "slow@prev"], "execute": 0.7, "model": SMALL},
    },
    "a reader with a latency": {
        "slow": {"inputs": ["obs"], "output": MultiDiscrete([3, 2]), "model": "linear"},
        "late": {"inputs": ["slow@prev"], "output": Box(-1, 1, (2,)), "latency": 2, "model": SMALL},
        "act": {"inputs": ["slow", "late"], "model": SMALL},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["shared", "local"])
@pytest.mark.parametrize("case", REWRITTEN)
def test_posterior_and_credit_are_those_of_rollouts_that_are_played_again(case, kind):
    torch.manual_seed(0)
    coagents = REWRITTEN[case] | {
        "slow": REWRITTEN[case]["slow"] | {"latency": {"low": 0, "high": 3}, "concurrency": 2}
    }
    env = make_vector_env("CartPole-v1", {"max_episode_steps": 4}, 2)
    wiring = Wiring(Network(coagents, "act", substeps=2), env.single_observation_space, env.single_action_space)
    models, node = {name: shaken(model) for name, model in build_models(wiring).items()}, wiring.nodes["slow"]
    critic, options = shaken(Critic(wiring, kind, Model.read(SMALL), ModelOptions())), CreditOptions(0.9, 0.6)

    def play(choose):
        sampler = Sampler(env, wiring, 0)
        return sampler.fragment(choose(sampler.recorder), 13)

    def again(place, value):
        outputs = {name: array.copy() for name, array in rollout.outputs.items()}
        outputs["slow"][place] = value
        return play(lambda recorder: lambda own, _, state, rows: (outputs[own.name][recorder.length][rows], state))

    rollout = play(lambda _: chooser(models, np.random.default_rng(0)))
    rows = build_batch([rollout], wiring, critic, options, [hindsight.posteriors(rollout, wiring, models)])
    rows, sure = rows.policies["slow"], 0
    for row, position in enumerate(rollout.executions("slow")):
        for unit, (part, size) in itertools.product(np.flatnonzero(rows.executed[row]), enumerate(node.output.sizes)):
            posterior = rows.posterior[row, :size, unit, part]
            if posterior.max() == 1:  # it was cut off, and keeps sampled credit
                sure += 1
                continue
            others = [again((*divmod(position, 2), unit, part), value) for value in range(size)]
            logs = np.array([log_likelihood(other, wiring, models) for other in others])
            assert posterior == pytest.approx(np.exp(logs - np.logaddexp.reduce(logs)), abs=1e-4)
            expected = [build_batch([o], wiring, critic, options).policies["slow"].target[row, unit] for o in others]
            assert rows.target_by_value[row, :size, unit, part] == pytest.approx(expected, abs=1e-4)
    assert 0 < sure < rows.executed.sum() * node.output.width / 2
