"""With chunks, ages, expiry and latencies that are known ahead, the sampled gradient is still the exact one."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from hypothesis import Phase, given, settings

from coagent_rllib import CoagentError, Network, exact_gradient
from coagent_rllib.engine.playback import Playback
from coagent_rllib.learning.models import ModelOptions
from coagent_rllib.learning.models.critics import Critic
from coagent_rllib.learning.update.deliveries import Deliveries, hidden_inputs
from coagent_rllib.network.model import Model
from tests import networks
from tests.analysis.test_exact import assert_matches_differences
from tests.learning.update.test_deliveries import SEEDED, Ladder, copier, estimate, sampled, small_solver
from tests.learning.update.test_hindsight import shaken

pytestmark = pytest.mark.filterwarnings("ignore::coagent_rllib.errors.CoagentWarning")
WORTH = np.array([1, 1.8, 3.24, 5.832])  # of action 1 on each step of the Ladder, with γ = 0.9


@pytest.mark.parametrize(
    ("slow", "shows"),
    [
        ({"latency": 1, "max_age": 1, "execute": {"every": 2}}, [0, 1, 0, 1]),
        ({"latency": {"low": 1, "high": 3, "per": "episode"}, "max_age": 2}, [0, 1 / 3, 2 / 3, 1 / 3]),
        ({"execute": {"every": 4}, "max_age": 1}, [1, 1, 0, 0]),
    ],
)
def test_the_solver_gives_the_return_worked_out_by_hand(slow, shows):
    assert exact_gradient(Ladder(), copier(**slow), 0.9).value == pytest.approx(0.75 * WORTH @ shows)


def chunked():
    """Only the place in the chunk that is due earns anything."""
    return Network(
        {"act": {"model": "tabular", "chunk": 3, "latency": 1, "execute": {"every": 4}, "initial": 0}}, "act"
    )


def test_each_value_of_a_chunk_gets_the_gradient_of_the_steps_on_which_it_shows(monkeypatch):
    exact = exact_gradient(Ladder(), chunked(), 0.9).gradient
    assert exact["act"][1::2] == pytest.approx(np.array([0, WORTH[1], WORTH[2] + WORTH[3]]) / 4)
    assert estimate(*sampled(Ladder, chunked(), 3000), 0.9).agrees_with(exact)
    take = Playback.take
    monkeypatch.setattr(Playback, "take", lambda self, delivered, age: take(self, delivered, 0))  # from its delivery
    assert not estimate(*sampled(Ladder, chunked(), 3000), 0.9).agrees_with(exact)


def ageing(execute):
    coagents = {
        "slow": {"inputs": ["obs"], "output": 2, "execute": 0.4, "latency": 1, "model": "tabular"},
        "act": {"inputs": ["slow@age", "slow"], "function": execute},
    }
    return Network(coagents, "act")


def test_an_age_without_a_bound_is_solved_if_its_reader_caps_it():
    network = ageing(lambda inputs: min(inputs["slow@age"], 2) + inputs["slow"])
    exact = exact_gradient(networks.RandomMDP(), network, 0.9).gradient
    assert estimate(*sampled(networks.RandomMDP, network, 4000), 0.9).agrees_with(exact)
    with pytest.raises(CoagentError, match="coagent 'act': slow@age has no bound"):
        exact_gradient(networks.RandomMDP(), ageing(lambda inputs: inputs["slow@age"] % 4), 0.9)


def test_the_baseline_of_a_delivered_chunk_does_not_see_it():
    (rollout, *_), wiring, _ = sampled(Ladder, chunked(), 64)
    positions = Deliveries(rollout, wiring.nodes["act"]).positions
    hidden = hidden_inputs(rollout, wiring, [wiring.nodes["act"]], positions)
    assert len(np.unique(hidden, axis=0)) == 1 < len(np.unique(rollout.outputs["act"][0], axis=0))


class Aim(Ladder):
    """One step that pays the action."""

    def __init__(self):
        super().__init__()
        self.action_space = Box(-4, 4, (1,))

    def step(self, action):
        return 0, float(action[0]), True, False, {}


def test_a_corrections_gradient_is_that_of_the_sum():
    """The action is 1 + 2 · clip(μ + ε), whose mean has the slope 2 · P(|ε| < 1) at μ = 0."""
    coagents = {"base": {"function": lambda inputs: 1.0}, "act": {"adds_to": "base", "model": "linear"}}
    rollouts, wiring, models = sampled(Aim, Network(coagents, "act"), 8000)
    from coagent_rllib.learning.update.update import ascent, theorem

    slopes = [
        ascent([part], wiring, models, None, theorem(wiring, 1.0))["act"][-1] for r in rollouts for part in r.split(32)
    ]
    error = np.std(slopes) / np.sqrt(len(slopes))
    assert abs(np.mean(slopes) - 2 * 0.6827) < 4 * error < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("signals", [False, True])
def test_random_networks_agree_with_the_solver(signals):
    met = set()

    @settings(max_examples=16, phases=[Phase.generate], **SEEDED)
    @given(networks.problems(signals, latency=True, playback=True))
    def check(problem):
        solver = small_solver(problem)
        exact = solver.solve()
        assert_matches_differences(solver, problem.tables)
        rollouts, wiring, models = sampled(problem.make_env, problem.network, 2000)
        torch.manual_seed(0)
        critic = shaken(Critic(wiring, "shared", Model("linear"), ModelOptions()))
        assert estimate(rollouts, wiring, models, problem.gamma, critic, averaged=True).agrees_with(exact.gradient)
        for own in problem.network.to_dict()["coagents"].values():
            met.update(own, own["latency"] if isinstance(own.get("latency"), dict) else ())
            met.update(source.partition("@")[2] for source in own["inputs"])

    check()
    assert met >= {"max_age", "ahead", "per", "key" if signals else "chunk"}
