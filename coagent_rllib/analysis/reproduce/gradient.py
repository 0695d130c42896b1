"""The paper's test of its theorem: the sampled gradient turns towards the true one as episodes are added."""

from collections.abc import Mapping

import numpy as np

from coagent_rllib.analysis.exact import ExactSolver
from coagent_rllib.analysis.gradcheck import cosine_distance
from coagent_rllib.analysis.reproduce.estimates import running_estimates
from coagent_rllib.analysis.reproduce.result import Result, mean_and_error, panels
from coagent_rllib.analysis.reproduce.setting import PAPER_NETWORK, grid, paper_learner, unlimited_grids

TRIALS, TRAINING_EPISODES = 20, 5
_BAR = 0.002 * 10**6  # over the number of episodes, since the distance falls as 1/n
_DIFFERENCE_BAR = 1e-6  # relative to the gradient's norm
_NUDGE = 1e-4


def frozen_tables(trials: int, seed: int) -> list[dict[str, np.ndarray]]:
    """Returns each trial's logits after its few episodes of training."""
    learner = paper_learner(trials, seed)
    learner.episodes(TRAINING_EPISODES)
    return [
        {name: next(model.parameters()).detach().double().numpy()[0] for name, model in models.items()}
        for models in map(learner.models, range(trials))
    ]


def central_differences(solver: ExactSolver, tables: Mapping[str, np.ndarray]) -> np.ndarray:
    """Computes (J(θ + h) − J(θ − h)) / 2h for every entry of every table, from the exact J alone."""
    slopes = []
    for name, table in tables.items():
        for nudge in _NUDGE * np.eye(table.size).reshape(-1, *table.shape):
            up, down = (solver.solve({**tables, name: table + sign * nudge}).value for sign in (1, -1))
            slopes.append((up - down) / (2 * _NUDGE))
    return np.array(slopes)


def figure(quick: bool, seed: int) -> Result:
    return experiment(TRIALS, 4 if quick else 6, seed)


def experiment(trials: int, decades: int, seed: int) -> Result:
    """Estimates from up to 10^decades episodes in each trial."""
    counts = np.rint(np.logspace(1, decades, 2 * decades - 1)).astype(int)
    solver = ExactSolver(grid(), PAPER_NETWORK, gamma=1)
    streams = np.random.SeedSequence(seed, spawn_key=(1,)).spawn(trials)
    to_exact, to_differences = np.zeros((2, trials, len(counts), len(solver.shapes)))
    exact, differences = [], []
    for trial, tables in enumerate(frozen_tables(trials, seed)):
        truth = solver.solve(tables).gradient
        exact.append(np.concatenate([truth[name].ravel() for name in tables]))
        differences.append(central_differences(solver, tables))
        blocks = np.split(differences[-1], np.cumsum([table.size for table in tables.values()])[:-1])
        estimates = running_estimates(unlimited_grids, solver.wiring, tables, counts, streams[trial])
        for index, (name, rows) in enumerate(estimates.items()):
            to_exact[trial, :, index] = [cosine_distance(row, truth[name]) for row in rows]
            to_differences[trial, :, index] = [cosine_distance(row, blocks[index]) for row in rows]
    mean, stderr = mean_and_error(to_exact.mean(axis=2))
    beside = to_differences.mean(axis=(0, 2))
    gap = float(np.max(np.linalg.norm(np.subtract(differences, exact), axis=1) / np.linalg.norm(exact, axis=1)))

    picture, (left, right) = panels(2, width=10.5)
    left.errorbar(counts, mean, stderr, marker="o", markersize=4, capsize=3, label="from the exact gradient")
    left.plot(counts, beside, "kx", markersize=8, label="from central differences of the exact J")
    left.set(xscale="log", yscale="log", xlabel="episodes in the estimate", ylabel="cosine distance, mean of coagents")
    left.set_title(f"The theorem's estimate ({trials} trials, ± 1 standard error)")
    left.legend(loc="lower left")
    right.axline((0, 0), slope=1, color="0.7", linewidth=1, zorder=1)
    right.plot(np.ravel(exact), np.ravel(differences), ".", markersize=4)
    right.set(xlabel="exact gradient, every entry of every trial", ylabel="central difference of the exact J")
    right.set_title(f"The two references agree to {gap:.0e} of the norm")

    bar = float(_BAR / counts[-1])
    headline = {
        "trials": trials,
        "episodes": int(counts[-1]),
        "cosine_distance": float(mean[-1]),
        "cosine_distance_stderr": float(stderr[-1]),
        "bar": bar,
        "central_difference_error": gap,
        "passed": bool(mean[-1] < bar and gap < _DIFFERENCE_BAR),
    }
    columns = {"episodes": counts, "cosine_distance": mean, "stderr": stderr, "from_central_differences": beside}
    return Result(headline, columns | dict(zip(estimates, to_exact.mean(axis=0).T, strict=True)), picture)
