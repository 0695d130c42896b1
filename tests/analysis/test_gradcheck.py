"""The gradient check fails a broken update, passes a right one, and says when it cannot tell."""

import functools
import itertools
from contextlib import ExitStack, closing
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from coagent_rllib.analysis.exact import ExactSolver
from coagent_rllib.analysis.gradcheck import Tally, horizon
from coagent_rllib.analysis.verdict import Check
from coagent_rllib.experiment.files.experiment import ALGORITHMS, Experiment
from coagent_rllib.experiment.runs.trainers import BASELINES
from coagent_rllib.experiment.studies import gradient_check
from coagent_rllib.experiment.studies.gradient_check import check_gradient
from coagent_rllib.learning.models.critics import ValueModel
from coagent_rllib.learning.online import actor_critic
from coagent_rllib.learning.online.settings import ActorCriticSettings
from coagent_rllib.learning.online.summed_steps import SummedActorCritic
from coagent_rllib.learning.online.traces import Traced
from coagent_rllib.learning.update import credit, update
from coagent_rllib.learning.update.losses import PolicyLoss
from coagent_rllib.simulators.registry import make_vector_env
from tests.configs import toy


def paper(**changes):
    return Experiment.load("gridworld-paper", ["config.preset=classic"]).with_values(changes)


def around(patch, owner, name, change):
    """Calls `change(the real function, *arguments)` in its place."""
    real = getattr(owner, name)
    patch.setattr(owner, name, lambda *arguments: change(real, *arguments))


def scaled(factor):
    def init(real, loss, *arguments):
        real(loss, *arguments)
        loss._weight *= factor

    return lambda patch: around(patch, PolicyLoss, "__init__", init)


def undiscounted(step, *_):
    return np.ones(step.shape)


def silenced(build, *arguments):
    batch = build(*arguments)
    batch.policies["right"].target *= 0
    return batch


def held_as_drawn(build, rollouts, *arguments):
    everyone = [replace(r, executed={name: np.ones_like(mask) for name, mask in r.executed.items()}) for r in rollouts]
    return build(everyone, *arguments)


FAULTS = {
    "doubled": scaled(2),
    "halved": scaled(0.5),
    "sign flipped": scaled(-1),
    "no discount weights": lambda patch: patch.setattr(credit, "discount_weights", undiscounted),
    "one coagent silenced": lambda patch: around(patch, update, "build_batch", silenced),
    "held outputs scored as drawn": lambda patch: around(patch, update, "build_batch", held_as_drawn),
}


@pytest.fixture(scope="module")
def recording():
    """Draws each round and finds each network's steep tables once, since no fault changes either."""
    real, sources, climb, tables = gradient_check._source, {}, gradient_check.steep_tables, {}

    def source(experiment, config, gamma, models, native, _):
        key = config.sampler, gamma, *(next(m.parameters()).detach().numpy().tobytes() for m in models.values())
        if key not in sources:
            live, budget = real(experiment, config, gamma, models, native, stack)
            sources[key] = functools.cache(lambda number, episodes: list(live(episodes))), budget
        (rounds, budget), numbers = sources[key], itertools.count()
        return lambda episodes: rounds(next(numbers), episodes), budget

    def steep_tables(solver, *arguments):
        if solver.wiring.network not in tables:
            tables[solver.wiring.network] = climb(solver, *arguments)
        return tables[solver.wiring.network]

    with ExitStack() as stack:
        yield {"_source": source, "steep_tables": steep_tables}


@pytest.fixture
def recorded(recording, monkeypatch):
    for name, remembering in recording.items():
        monkeypatch.setattr(gradient_check, name, remembering)


@pytest.mark.slow
@pytest.mark.usefixtures("recorded")
def test_the_default_check_passes_the_right_update():
    result = check_gradient(paper())
    assert (result["verdict"], result["passed"]) == ("passed", True)
    assert result["scale"]["left"] is None  # at these tables its gradient is 0
    assert max(result["second_check"]["resolution"].values()) <= 0.5


@pytest.mark.slow
@pytest.mark.usefixtures("recorded")
@pytest.mark.parametrize("fault", FAULTS)
def test_the_default_check_fails_a_broken_update(fault, monkeypatch):
    FAULTS[fault](monkeypatch)
    result = check_gradient(paper())
    assert (result["verdict"], result["passed"]) == ("failed", False)


@pytest.mark.slow
@pytest.mark.usefixtures("recorded", "short_preparation")
def test_the_default_check_on_turns_tells_a_right_update_from_a_broken_one(monkeypatch):
    """The faults lie in the update, which both samplers share. These two are the faintest."""
    network = {"coagents": {"act": {"inputs": ["obs"], "execute": 0.7, "model": "tabular"}}, "action": "act"}
    experiment = paper(env=toy("Match"), network=network, **{"config.sampler": "turns", "config.gamma": 0.6})
    monkeypatch.setattr(gradient_check, "_TURNS", replace(gradient_check._TURNS, least=2000))  # it stops once resolved
    result = check_gradient(experiment)
    assert (result["verdict"], result["passed"]) == ("passed", True)
    assert max(result["second_check"]["resolution"].values()) <= 0.5
    for fault in ("halved", "no discount weights"):
        with monkeypatch.context() as patch:
            FAULTS[fault](patch)
            assert check_gradient(experiment)["verdict"] == "failed", fault


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "critic"), [("pg", "local"), ("ppo", "none")])
@pytest.mark.usefixtures("short_preparation")
def test_the_experiments_own_objective_and_critic_are_run(algorithm, critic, monkeypatch):
    clips, widths = set(), set()
    around(monkeypatch, PolicyLoss, "backward", lambda real, s, rows: (clips.add(s._objective.clip), real(s, rows)))
    around(
        monkeypatch, ValueModel, "predict", lambda real, s, inputs: (widths.add(inputs.shape[1]), real(s, inputs))[1]
    )
    biased = {"entropy_coeff": 1, "clip_rewards": 0.1, "policies_to_train": ["act"], "discount_weighting": False}
    config = {"gamma": 0.7, "critic": critic, "critic_model": "linear", **biased}
    experiment = paper(algorithm=algorithm, config=config, **{"network.substeps": 2})
    assert check_gradient(experiment, 5000)["verdict"] == "passed"
    assert clips == {0.2 if algorithm == "ppo" else None}
    assert (experiment.wiring.blueprints["act"].width in widths) == (critic == "local")


@pytest.mark.slow
@pytest.mark.parametrize("fault", [None, "halved", "no discount weights"])
def test_the_actor_critic_is_checked_on_its_own_code(fault, monkeypatch):
    if fault == "halved":
        around(monkeypatch, Traced, "learn", lambda real, part, error, decay: real(part, error / 2, decay))
    elif fault:
        monkeypatch.setattr(actor_critic, "discount_weights", undiscounted)
    result = check_gradient(paper(algorithm="actor_critic", config={"gamma": 1}), 5001, None, True)
    assert (result["verdict"], result["episodes"]) == ("failed" if fault else "passed", 5001)


@pytest.mark.parametrize("algorithm", [name for name in BASELINES if name in ALGORITHMS])
@pytest.mark.usefixtures("short_preparation")
def test_stock_ppo_gets_no_pass(algorithm):
    result = check_gradient(paper(algorithm=algorithm, config={"gamma": 0.7}), 200)
    assert (result["verdict"], result["passed"]) == ("inconclusive", None)
    assert "not run" in result["reason"]


@pytest.mark.slow
@pytest.mark.usefixtures("short_preparation")
def test_few_episodes_are_inconclusive_and_a_seed_repeats():
    result = check_gradient(paper(), 200)
    assert (result["verdict"], result["passed"]) == ("inconclusive", True)
    assert result["episodes"] == result["second_check"]["episodes"] == 200
    assert check_gradient(paper(), 200) == result


@pytest.mark.slow
@pytest.mark.usefixtures("short_preparation")
def test_a_policy_without_any_gradient_is_not_waited_for():
    idle = {"inputs": ["obs"], "output": 2, "model": "tabular"}
    result = check_gradient(paper(algorithm="actor_critic", config={"gamma": 0.7}, **{"network.coagents.idle": idle}))
    assert (result["verdict"], result["second_check"]["scale"]["idle"]) == ("passed", None)
    assert result["second_check"]["episodes"] < 50_000


@pytest.mark.slow
@pytest.mark.usefixtures("short_preparation")
def test_a_goal_too_far_to_be_seen_is_inconclusive_at_the_cap(monkeypatch):
    monkeypatch.setattr(gradient_check, "_NATIVE", gradient_check._Budget(10_000, 40_000, 40_000))
    result = check_gradient(paper(env_config={"rows": 1, "columns": 30}, **{"config.gamma": 0.7}))
    assert result["verdict"] == "inconclusive"
    assert 30_000 / horizon(0.7) < result["second_check"]["episodes"] < 50_000 / 29  # the longest, and the shortest


@pytest.mark.slow
def test_the_standard_error_of_a_scale_is_its_spread_and_no_check_raises_an_alarm():
    wiring, gamma, checks = paper().wiring, 0.7, []
    solver, rng = ExactSolver(gym.make(paper().env), wiring.network, gamma), np.random.default_rng(0)
    tables = {name: rng.normal(size=shape) for name, shape in solver.shapes.items()}
    exact, errors = solver.solve(tables), []
    with closing(make_vector_env(paper().env, {"max_episode_steps": horizon(gamma)}, 1000)) as env:
        learner = SummedActorCritic(env, wiring, ActorCriticSettings(gamma), tables, 0)
        for _ in range(10):
            trials = iter(list(learner.sums(4000)))
            for _ in range(10):
                tally = Tally(wiring)
                tally.largest_credit = learner.largest_credit
                for sums in itertools.islice(trials, 100):
                    tally.add(*sums)
                checks.append(Check.of([tally], exact))
                along = tally.along(exact.gradient)
                errors.append(
                    [(along.mean[k] - np.linalg.norm(g)) / along.stderr[k] for k, g in exact.gradient.items()]
                )
    assert all(check.agrees for check in checks)
    assert np.abs(np.mean(errors, axis=0)).max() < 4 / len(errors) ** 0.5
    assert np.abs(np.std(errors, axis=0) - 1).max() < 4 / (2 * len(errors)) ** 0.5
