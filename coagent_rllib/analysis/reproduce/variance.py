"""The paper's gradient figure again, with less noise: a baseline, hindsight credit, and bootstrapping."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np
import torch

from coagent_rllib.analysis.baseline import fit_critic
from coagent_rllib.analysis.exact import ExactSolver
from coagent_rllib.analysis.gradcheck import cosine_distance
from coagent_rllib.analysis.reproduce.estimates import models_at
from coagent_rllib.analysis.reproduce.gradient import TRIALS, frozen_tables
from coagent_rllib.analysis.reproduce.result import Result, mean_and_error, panels
from coagent_rllib.analysis.reproduce.setting import PAPER_NETWORK, grid, unlimited_grids
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import ModelOptions, chooser
from coagent_rllib.learning.models.critics import Critic
from coagent_rllib.learning.update.batch import CreditOptions
from coagent_rllib.learning.update.update import ascent, theorem
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.model import Model

ESTIMATORS = {
    "plain": "the plain estimator",
    "baseline": "with a baseline",
    "hindsight": "and hindsight",
    "bootstrapped": "and lambda 0.8",
}
_HIDDEN = ("left", "right")
_GROUP, _ENVS = 100, 1000  # episodes in one estimate, and in one rollout
_LAMBDA = 0.8  # as gridworld-paper trains with
_FEWER_EPISODES, _LESS_VARIANCE = 15, 3


def figure(quick: bool, seed: int) -> Result:
    return experiment(3, 10_000, seed) if quick else experiment(TRIALS, 10_000, seed)


def _estimates(wiring: Wiring, tables: Mapping[str, np.ndarray], episodes: int, seed: np.random.SeedSequence) -> dict:
    """Gives estimates [groups, entries] by estimator and policy, from the same episodes. The critic saw others."""
    models = models_at(wiring, tables)
    plain = theorem(wiring, 1)
    bootstrapping = replace(plain, credit=CreditOptions(1, _LAMBDA))
    with closing(unlimited_grids(_ENVS)) as envs, torch.random.fork_rng(devices=[]):
        sampler = Sampler(envs, wiring, seed)
        torch.manual_seed(int(sampler.rng.integers(2**62)))
        critic = Critic(wiring, "shared", Model(hidden=(32,)), ModelOptions())
        choose = chooser(models, sampler.rng)
        fit_critic(critic, sampler.episodes(choose, _ENVS), wiring, models, bootstrapping, sampler.rng)
        parts = (
            part for _ in range(episodes // _ENVS) for part in sampler.episodes(choose, _ENVS).split(_ENVS // _GROUP)
        )
        averaged = replace(plain, hindsight=True)
        ways = {"plain": (None, plain), "baseline": (critic, plain), "hindsight": (critic, averaged)}
        ways["bootstrapped"] = critic, replace(averaged, credit=bootstrapping.credit)
        moves = [{key: ascent([part], wiring, models, *way) for key, way in ways.items()} for part in parts]
    return {key: {name: np.array([move[key][name] for move in moves]) for name in tables} for key in ESTIMATORS}


def _distance(groups: np.ndarray, size: int, exact: np.ndarray) -> float:
    """Averages the distance over all disjoint estimates from `size` groups."""
    blocks = groups[: len(groups) // size * size].reshape(-1, size, groups.shape[1]).mean(axis=1)
    return float(np.mean([cosine_distance(block, exact) for block in blocks]))


def _saving(counts: np.ndarray, plain: np.ndarray, curve: np.ndarray) -> float:
    """Says how many times fewer episodes reach the plain estimator's distance: the least over its last 3 points.

    Where the curve is already nearer at its first point, that is a lower bound.
    """
    needed = np.exp(np.interp(-np.log(plain), -np.log(np.minimum.accumulate(curve)), np.log(counts), right=np.inf))
    return float((counts / needed)[-3:].min())


def experiment(trials: int, episodes: int, seed: int) -> Result:
    sizes = np.array([size for size in (1, 2, 5, 10, 20, 50, 100) if size * _GROUP <= episodes])
    solver = ExactSolver(grid(), PAPER_NETWORK, gamma=1)
    counts = sizes * _GROUP
    streams = np.random.SeedSequence(seed, spawn_key=(2,)).spawn(trials)
    distances = np.zeros((trials, len(ESTIMATORS), len(sizes)))
    variances = np.zeros((trials, len(ESTIMATORS)))
    for trial, tables in enumerate(frozen_tables(trials, seed)):
        exact = solver.solve(tables).gradient
        for index, found in enumerate(_estimates(solver.wiring, tables, episodes, streams[trial]).values()):
            distances[trial, index] = [np.mean([_distance(found[k], size, exact[k]) for k in found]) for size in sizes]
            variances[trial, index] = _GROUP * sum(found[name].var(axis=0, ddof=1).sum() for name in _HIDDEN)
    mean, stderr = mean_and_error(distances)
    savings = {key: _saving(counts, mean[0], curve) for key, curve in zip(ESTIMATORS, mean, strict=True)}

    picture, (left, right) = panels(2, width=10.5)
    for index, label in enumerate(ESTIMATORS.values()):
        left.errorbar(counts, mean[index], stderr[index], marker="o", markersize=4, capsize=3, label=label)
        right.plot(np.full(trials, index), variances[:, index], "o", alpha=0.5)
    left.set(xscale="log", yscale="log", xlabel="episodes in the estimate", ylabel="cosine distance, mean of coagents")
    left.set_title(f"From the exact gradient ({trials} trials, ± 1 standard error)")
    left.legend(loc="lower left")
    right.set(
        yscale="log",
        xlim=(-0.5, len(ESTIMATORS) - 0.5),
        ylabel="variance for one episode",
        title="left and right, in each trial",
    )
    right.set_xticks(range(len(ESTIMATORS)), list(ESTIMATORS))

    fewer = savings["bootstrapped"]
    less = float(np.median(variances[:, 1] / variances[:, 2]))
    headline = {
        "trials": trials,
        "episodes": int(counts[-1]),
        "times_fewer_episodes_with_a_baseline": savings["baseline"],
        "times_fewer_episodes_with_hindsight": savings["hindsight"],
        "times_fewer_episodes": fewer,
        "times_less_hidden_variance": less,
        "passed": fewer >= _FEWER_EPISODES and less >= _LESS_VARIANCE,
    }
    columns = {"episodes": counts, **dict(zip(ESTIMATORS, mean, strict=True))}
    return Result(
        headline, columns | {f"{key}_stderr": row for key, row in zip(ESTIMATORS, stderr, strict=True)}, picture
    )
