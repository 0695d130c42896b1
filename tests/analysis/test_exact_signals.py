"""The exact solver on envs that give flags, masks and durations."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from coagent_envs import Dispatch, Gridworld
from coagent_envs.dispatch import LENGTHS, OFFERS, PAY
from gymnasium.spaces import Dict, Discrete, MultiBinary
from hypothesis import given, settings

from coagent_rllib import CoagentError, Network, architectures
from coagent_rllib.analysis.exact import ExactSolver, exact_gradient
from coagent_rllib.analysis.gradcheck import sample_episodes
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import build_models
from coagent_rllib.network.layout.wiring import MASK, Wiring
from coagent_rllib.simulators.vector_envs import vectorise
from tests.analysis.test_exact import SEEDED, assert_matches_differences
from tests.estimates import estimate_gradient
from tests.networks import SignalMDP, problems, slow

FLAG, LEGAL, ELAPSED = {"flag": {"info": "acts"}}, {"info": "legal"}, {"info": "elapsed"}


def single(duration=None, action_mask=False, **keys):
    return Network({"act": {"model": "tabular", **keys}}, "act", action_mask=action_mask, duration=duration)


class Table(gym.Env):
    """`moves[state][action]` is one certain transition, without its probability. Episodes begin in state 0."""

    def __init__(self, moves, infos=None):
        self.observation_space, self.action_space = Discrete(len(moves)), Discrete(len(moves[0]))
        self.P = [[[(1.0, *move)] for move in own] for own in moves]
        self.initial_state_distrib = np.eye(len(moves))[0]
        if infos is not None:
            self.info_of = infos.__getitem__


def test_a_mask_and_durations_by_hand():
    """J = (1 + 3) / 2 + (1 + γ²) / 2 · J, and with p the first action's chance, J = (3 − 2p) / (0.75 (1 − p))."""
    moves = [[(0, 1, False, {"elapsed": 0}), (0, 3, False), (1, 100, False)], [(1, 0, False)] * 3]
    env = Table(moves, {0: {"legal": (True, True, False), "elapsed": 2}})  # state 1 lies behind the mask
    exact = exact_gradient(env, single(ELAPSED, mask=LEGAL), 0.5, {"act": [0, 0, 900]})
    assert exact.value == pytest.approx(16 / 3)
    np.testing.assert_allclose(exact.gradient["act"], [4 / 3, -4 / 3, 0])


def test_a_flag_by_hand():
    """State 1 holds what state 0 chose, so J = p (−1 + 4γ), less one execution. Its mask is never read."""
    moves = [[(1, 0, False), (1, -1, False)], [(2, 0, True), (2, 4, True)], [(2, 0, True)] * 2]
    env = Table(moves, {0: {"acts": 1, "legal": [1, 1]}, 1: {"acts": [False], "legal": [0, 0]}})
    exact = exact_gradient(env, single(inputs=["obs"], execute=FLAG, mask=LEGAL, execution_cost=0.125), 0.5)
    assert exact.value == pytest.approx(0.5 - 0.125)
    np.testing.assert_allclose(exact.gradient["act"], [[-0.25, 0.25], [0, 0], [0, 0]])


def test_signals_in_the_observation_by_hand():
    """Only action 1 is legal. It pays 1, and leads to a state that says that it took 3."""
    env = Table([[(7, 9, False), (7, 1, False)]] * 16)
    env.observation_space = Dict(action_mask=MultiBinary(2), took=Discrete(4))
    env.initial_state_distrib = np.eye(16)[5]
    assert exact_gradient(env, single({"key": "took"}, True), 0.5).value == pytest.approx(1 / (1 - 0.5**3))


@pytest.mark.parametrize("length", [0.5, 3])
def test_a_constant_duration_is_a_power_of_gamma(length):
    env = Gridworld()
    env.elapsed = lambda state: length
    timed = exact_gradient(env, Network.from_dict({**slow().to_dict(), "duration": ELAPSED}), 0.9)
    plain = exact_gradient(env, slow(), 0.9**length)
    assert timed.value == pytest.approx(plain.value)
    for name, table in plain.gradient.items():
        np.testing.assert_allclose(timed.gradient[name], table, atol=1e-12)


def test_taxis_mask_equals_logits_that_rule_the_same_out():
    env, logits = gym.make("Taxi-v3"), np.random.default_rng(0).normal(size=(500, 6))
    legal = np.array([env.unwrapped.action_mask(state) for state in range(500)])
    masked = exact_gradient(env, single(action_mask=True, inputs=["obs"]), 0.9, {"act": logits})
    plain = exact_gradient(env, single(inputs=["obs"]), 0.9, {"act": np.where(legal, logits, -99)})
    assert masked.value == pytest.approx(plain.value)
    np.testing.assert_allclose(masked.gradient["act"], plain.gradient["act"], atol=1e-12)


def test_a_team_on_dispatch_earns_what_its_machines_do_apart():
    env, probabilities = Dispatch(machines=2), (np.array(OFFERS) / np.sum(OFFERS, axis=1, keepdims=True)).mean(axis=0)
    team = architectures.team(env.machines, masks=True, model="tabular").to_dict()
    apart = sum(probabilities @ PAY / (1 - probabilities @ 0.9 ** np.array(lengths)) for lengths in LENGTHS[:2])
    assert exact_gradient(env, Network.from_dict({**team, "duration": ELAPSED}), 0.9).value == pytest.approx(apart)


@pytest.mark.slow
@settings(max_examples=30, **SEEDED)
@given(problems(signals=True))
def test_random_networks_agree_with_finite_differences(problem):
    assert_matches_differences(ExactSolver(problem.make_env(), problem.network, problem.gamma), problem.tables)


def sample(make_env, network, episodes):
    env = vectorise([make_env] * 32)
    wiring = Wiring(network, env.single_observation_space, env.single_action_space)
    models = build_models(wiring)
    return list(sample_episodes(Sampler(env, wiring, 0), models, episodes)), wiring, models


@pytest.mark.slow
@settings(max_examples=5, **SEEDED)
@given(problems(signals=True))
def test_random_networks_agree_with_the_sampled_gradient(problem):
    estimate = estimate_gradient(*sample(problem.make_env, problem.network, 3000), problem.gamma)
    assert estimate.agrees_with(exact_gradient(problem.make_env(), problem.network, problem.gamma).gradient)


@pytest.mark.slow
def test_an_estimator_that_ignores_a_signal_fails():
    network = single(ELAPSED, execute={"flag": {"info": ["act", "acts"]}}, mask={"info": ["act", "mask"]})

    def make_env():
        env = SignalMDP()
        for moves in env.P.values():  # what pays best takes longest
            for action, outcomes in moves.items():
                moves[action] = [
                    (p, to, 3 + action, end, {"elapsed": 3 * (action // 2)}) for p, to, _, end, *_ in outcomes
                ]
        return env

    exact, (rollouts, wiring, models) = (
        exact_gradient(make_env(), network, 0.3).gradient,
        sample(make_env, network, 8000),
    )

    def unmasked(rollout):
        board = rollout.board.copy()
        board[..., wiring.places["act" + MASK]] = 1
        return replace(rollout, board=board)

    def untimed(rollout):
        return replace(rollout, duration=None, time=None)

    def unflagged(rollout):
        return replace(rollout, executed={"act": np.ones_like(rollout.executed["act"])})

    assert estimate_gradient(rollouts, wiring, models, 0.3).agrees_with(exact)
    for wrong in (unmasked, untimed, unflagged):
        assert not estimate_gradient(map(wrong, rollouts), wiring, models, 0.3).agrees_with(exact), wrong


@pytest.mark.parametrize(
    ("network", "info", "message"),
    [
        (single(execute=FLAG), None, r"'act': in state 0, its flag info\['acts'\] is missing.*info_of.*acts\(state\)"),
        (single(execute=FLAG), {"acts": "yes"}, "state 1, its flag.*finite numbers or booleans, but is 'yes'"),
        (single(mask=LEGAL), {"legal": [1, 1, 1]}, r"state 1, its mask info\['legal'\] must have 2 value.*has 3"),
        (single(mask=LEGAL), {"legal": [0, 0]}, "state 1, its mask.*allows nothing"),
        (single(mask={"key": "legal"}), {}, r"obs\['legal'\] is missing.*a Dict observation"),
        (single(ELAPSED), {}, r"P\[0\]\[0\], the network's duration info\['elapsed'\] is missing.*fifth item"),
        (single(ELAPSED), {"elapsed": -1}, "at least 0, but is -1"),
        (single(ELAPSED), {"elapsed": np.inf}, "finite"),
        (single(ELAPSED), {"elapsed": 0}, "time may never pass"),
    ],
)
def test_refusals(network, info, message):
    infos = None if info is None else [{"acts": True, "legal": [1, 1]}, info]
    with pytest.raises(CoagentError, match=message):
        exact_gradient(Table([[(1, 1, False)] * 2] * 2, infos), network, 0.9)


def test_an_error_of_the_env_is_passed_on_if_the_state_can_occur():
    with pytest.raises(CoagentError, match=r"state 1.*info_of\(state\) raised KeyError"):
        exact_gradient(Table([[(1, 1, False)] * 2] * 2, {0: {"acts": 1}}), single(execute=FLAG), 0.9)
