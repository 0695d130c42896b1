import csv
import dataclasses
import json
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from coagent_rllib import CoagentError, architectures
from coagent_rllib.analysis.exact import ExactSolver
from coagent_rllib.analysis.reproduce import (
    gradient,
    learning_curve,
    option_critic,
    reproduce,
    setting,
    shortcuts,
    variance,
)
from coagent_rllib.analysis.reproduce.estimates import running_estimates
from coagent_rllib.analysis.reproduce.result import mean_and_error
from coagent_rllib.simulators.registry import make_vector_env


def reproduced(figure, folder):
    """The headline and the CSV's rows, once the files and the JSON are known to be sound."""
    headline = json.loads(json.dumps(reproduce(figure, folder, quick=True)))
    assert headline["files"] == [str(folder / f"{figure}.png"), str(folder / f"{figure}.csv")]
    with Image.open(headline["files"][0]) as image:
        assert np.asarray(image).std() > 0
    with open(headline["files"][1], encoding="utf-8") as file:
        return headline, list(csv.DictReader(file))


@pytest.mark.slow
def test_the_learning_curve_matches_the_reference(tmp_path):
    headline, rows = reproduced("learning-curve", tmp_path / "new" / "folder")
    assert headline["passed"] is True
    assert [int(row["episode"]) for row in rows] == list(range(1, 201))
    assert float(rows[-1]["return"]) == headline["last_return"]


@pytest.mark.slow
def test_a_learner_without_traces_misses_the_reference(monkeypatch):
    monkeypatch.setattr(setting, "PAPER_SETTINGS", dataclasses.replace(setting.PAPER_SETTINGS, lambda_=0))
    assert learning_curve.deviation(*mean_and_error(learning_curve.returns_of(100, seed=0))) > 3


@pytest.mark.slow
def test_the_sampled_gradient_turns_towards_the_exact_one(tmp_path, monkeypatch):
    monkeypatch.setattr(gradient, "TRIALS", 3)
    headline, rows = reproduced("gradient", tmp_path)
    assert headline["passed"] is True
    first, last = rows[0], rows[-1]
    assert (first["episodes"], last["episodes"]) == ("10", "10000")
    assert float(first["cosine_distance"]) > headline["bar"] > float(last["cosine_distance"])
    assert float(last["from_central_differences"]) == pytest.approx(headline["cosine_distance"], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [-1, 4])
def test_the_running_estimate_is_unbiased_unless_episodes_are_cut_short(limit):
    size = {"rows": 2, "columns": 2}
    solver = ExactSolver(gym.make("coagent_envs/Gridworld-v0", **size), setting.PAPER_NETWORK, 1)
    tables = {name: table / 2 for name, table in setting.random_tables(solver.shapes, 0).items()}
    envs = partial(make_vector_env, "coagent_envs/Gridworld-v0", {**size, "max_episode_steps": limit})
    runs = [
        running_estimates(envs, solver.wiring, tables, np.array([1000, 3000]), seed)
        for seed in np.random.SeedSequence(0).spawn(16)
    ]
    within = []
    for name, exact in solver.solve(tables).gradient.items():
        mean, stderr = mean_and_error(np.array([run[name] for run in runs]))
        within.append((np.abs(mean - exact.ravel()) <= 5 * stderr + 1e-9).all())
    assert all(within) == (limit == -1)


@pytest.mark.slow
def test_a_baseline_and_hindsight_each_bring_the_estimate_nearer(tmp_path, monkeypatch):
    experiment = variance.experiment
    monkeypatch.setattr(variance, "experiment", lambda trials, episodes, seed: experiment(2, 5000, seed))
    headline, rows = reproduced("variance", tmp_path)
    assert headline["times_fewer_episodes"] > headline["times_fewer_episodes_with_hindsight"] > 2
    assert headline["times_less_hidden_variance"] > 2
    assert all(float(row["plain"]) > float(row["baseline"]) > float(row["hindsight"]) for row in rows[:4])


def test_the_option_critic_gradients_agree(tmp_path):
    headline, rows = reproduced("option-critic", tmp_path)
    assert headline["passed"] is True
    for name in ("act", "terminate", "option"):
        theirs, ours = np.array(
            [(r["closed_form"], r["coagent_network"]) for r in rows if r["coagent"] == name], float
        ).T
        assert np.abs(theirs - ours).max() < 1e-8 < 1e-3 < np.abs(ours).max()


def test_the_closed_forms_hold_on_a_slippery_env_and_only_for_its_gamma():
    env = gym.make("FrozenLake-v1")
    solver = ExactSolver(env, architectures.option_critic(2, model="tabular"), 0.95)
    tables = setting.random_tables(solver.shapes, 1)
    right, wrong = (option_critic.closed_forms(env, tables, gamma) for gamma in (0.95, 0.9))
    for name, exact in solver.solve(tables).gradient.items():
        assert np.abs(right[name] - exact).max() < 1e-12 < 1e-8 < np.abs(wrong[name] - exact).max()


@pytest.mark.slow
def test_the_theorem_lands_nearer_than_every_shortcut(tmp_path):
    headline, rows = reproduced("shortcuts", tmp_path)
    assert headline["passed"] is True
    assert min(rows, key=lambda row: float(row["cosine_distance"]))["estimator"] == "theorem"
    assert len(rows) == 6


@pytest.mark.slow
@pytest.mark.parametrize("shortcut", ["no_discount_weighting", "held_outputs"])
def test_a_shortcut_in_the_theorems_place_fails(shortcut, monkeypatch):
    monkeypatch.setattr(shortcuts, "ESTIMATORS", {"theorem": shortcuts.ESTIMATORS[shortcut]})
    assert shortcuts.experiment(10_000, seed=0).headline["passed"] is False


def test_bad_input_is_refused_before_any_work(tmp_path):
    with pytest.raises(CoagentError, match="Did you mean 'gradient'"):
        reproduce("gradients", tmp_path)
    with pytest.raises(CoagentError, match="seed must be a whole number of at least 0"):
        reproduce("gradient", tmp_path, seed=-1)
    (tmp_path / "file").touch()
    with pytest.raises(CoagentError, match=r"cannot use .* as a folder"):
        reproduce("gradient", tmp_path / "file")
