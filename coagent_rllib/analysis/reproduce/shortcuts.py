"""How far the usual shortcuts of per-agent training land from the true gradient."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coagent_rllib import architectures
from coagent_rllib.analysis.exact import ExactSolver
from coagent_rllib.analysis.gradcheck import Estimate, cosine_distance
from coagent_rllib.analysis.reproduce.estimates import models_at
from coagent_rllib.analysis.reproduce.result import Result, mean_and_error, panels
from coagent_rllib.analysis.reproduce.setting import grid, random_tables, unlimited_grids
from coagent_rllib.analysis.reproduce.tabular_policy import TabularPolicy
from coagent_rllib.engine.recording.boards import rows_of
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.update import credit
from coagent_rllib.learning.update.update import ascent, theorem
from coagent_rllib.network.layout.node import Node

OPTIONS, GAMMA = 2, 0.8
_BATCHES = 100  # their spread gives the standard errors
_ENVS = 256
_TABLES_SEED = 0  # fixed, since some random tables wander for hundreds of steps and drown every gap in noise


@dataclass(frozen=True)
class Estimator:
    """The theorem's, but for the switches that are set."""

    label: str
    own_mean: bool = False  # divides by the coagent's number of executions
    unweighted: bool = False  # drops γ^t
    own_turns: bool = False  # applies γ once for each of the coagent's executions
    standardised: bool = False  # shifts and scales each coagent's credit apart
    counts_held: bool = False


ESTIMATORS = {
    "theorem": Estimator("the theorem"),
    "own_mean": Estimator("a mean for each coagent apart", own_mean=True),
    "no_discount_weighting": Estimator("no $γ^t$", unweighted=True),
    "own_turns": Estimator("discounting by own turns, no $γ^t$", unweighted=True, own_turns=True),
    "held_outputs": Estimator("held outputs scored as if drawn", counts_held=True),
    "stock_ppo": Estimator("stock per-agent PPO", own_mean=True, unweighted=True, own_turns=True, standardised=True),
}


def estimates(
    rollout: Rollout, node: Node, table: TabularPolicy, gamma: float, trained: np.ndarray
) -> dict[str, np.ndarray]:
    """Returns one coagent's gradient by each estimator, from whole episodes of a network without substeps.

    `trained` is that of training's own update.
    """
    executed = rollout.executed[node.name][..., 0]
    steps = np.flatnonzero(rollout.valid)
    outputs = rows_of(rollout.outputs[node.name], steps).ravel().astype(np.intp)
    entries = table.entries(table.rows(rollout.inputs(node, steps)), outputs)
    drawn = rows_of(executed, steps)
    weights = credit.discount_weights(rows_of(rollout.step, steps), 1, gamma)
    zero = np.zeros(executed.shape)
    ends = rollout.ends | ~rollout.valid
    by_steps, by_turns = (
        rows_of(credit.lambda_returns(rollout.reward, discount, ends, zero, zero + 1, zero), steps)
        for discount in (zero + gamma, np.where(np.roll(executed, -1, axis=0), gamma, 1.0))
    )
    found = {}
    for key, estimator in ESTIMATORS.items():
        if estimator == Estimator(estimator.label):  # no shortcut
            found[key] = trained
            continue
        scored = slice(None) if estimator.counts_held else drawn
        signal = ((by_turns if estimator.own_turns else by_steps) * (1 if estimator.unweighted else weights))[scored]
        if estimator.standardised:
            signal = (signal - signal.mean()) / signal.std()
        denominator = len(signal) if estimator.own_mean else len(rollout.episodes)
        found[key] = table.gradient(np.bincount(entries[scored], signal, table.size)) / denominator
    return found


def sample_batches(
    solver: ExactSolver, logits: Mapping[str, np.ndarray], episodes: int, seed: int
) -> dict[str, np.ndarray]:
    """Gives each estimator's gradients [batches, entries of all tables]. All of them read the same episodes."""
    wiring = solver.wiring
    size = episodes // _BATCHES
    sampler = Sampler(unlimited_grids(min(_ENVS, size)), wiring, seed)
    tables = {name: TabularPolicy(wiring.blueprints[name], table) for name, table in logits.items()}

    def choose(node: Node, inputs: np.ndarray, state: np.ndarray, rows: object) -> tuple[np.ndarray, np.ndarray]:
        table = tables[node.policy]
        return table.draw(table.rows(inputs), sampler.rng)[:, None, None], state

    batches = []
    models = models_at(wiring, logits)
    for _ in range(_BATCHES):
        rollout = sampler.episodes(choose, size)
        moves = ascent([rollout], wiring, models, None, theorem(wiring, GAMMA))
        batches.append([estimates(rollout, wiring.nodes[name], tables[name], GAMMA, moves[name]) for name in tables])
    return {key: np.array([np.concatenate([part[key] for part in batch]) for batch in batches]) for key in ESTIMATORS}


def distance(batches: np.ndarray, exact: np.ndarray) -> tuple[float, float]:
    """Returns the cosine distance of their mean, and its jackknife standard error."""
    total = batches.sum(axis=0)
    without_one = [cosine_distance(total - batch, exact) for batch in batches]
    return cosine_distance(total, exact), float(np.std(without_one) * np.sqrt(len(batches) - 1))


def figure(quick: bool, seed: int) -> Result:
    return experiment(40_000 if quick else 400_000, seed)


def experiment(episodes: int, seed: int) -> Result:
    """Compares the estimators. It passes if the theorem's agrees with the exact gradient, entry by entry."""
    solver = ExactSolver(grid(), architectures.option_critic(OPTIONS, model="tabular"), GAMMA)
    logits = random_tables(solver.shapes, _TABLES_SEED)
    truth = solver.solve(logits).gradient
    exact = np.concatenate([truth[name].ravel() for name in logits])
    batches = sample_batches(solver, logits, episodes, seed)
    distances, errors = np.array([distance(batches[key], exact) for key in ESTIMATORS]).T
    mean, stderr = mean_and_error(batches["theorem"])
    passed = Estimate({"all": mean}, {"all": stderr}, episodes, 1 / (1 - GAMMA)).agrees_with({"all": exact})

    picture, (axes,) = panels(width=8)
    labels = [estimator.label for estimator in ESTIMATORS.values()]
    bars = axes.barh(labels, distances, xerr=errors, color=["C0" if key == "theorem" else "C3" for key in ESTIMATORS])
    axes.bar_label(bars, [f"{value:.3f}" for value in distances], padding=4)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.set_xlabel("cosine distance from the exact gradient, ± 1 standard error")
    axes.set_title(f"Option-critic on the gridworld, γ = {GAMMA}, {episodes:,} episodes")

    headline = {"episodes": episodes, **dict(zip(ESTIMATORS, distances.tolist(), strict=True)), "passed": passed}
    return Result(headline, {"estimator": list(ESTIMATORS), "cosine_distance": distances, "stderr": errors}, picture)
