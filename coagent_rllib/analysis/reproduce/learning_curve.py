"""The mean learning curve of the paper's network."""

import numpy as np

from coagent_rllib.analysis.reproduce.result import Result, mean_and_error, panels
from coagent_rllib.analysis.reproduce.setting import paper_learner

EPISODES = 200
_TRIALS_AT_ONCE = 2_500  # their weights and traces stay in the cache
_BAR = 3.0  # combined standard errors

# The paper prints no values. These come from 10,000 trials of a separate, scalar implementation of
# the same experiment. Each row: episode, mean return, standard error.
REFERENCE = np.array(
    [(1, -25.5, 0.2), (10, -17.0, 0.2), (25, -11.1, 0.1), (50, -9.0, 0.1), (100, -7.8, 0.05), (200, -7.05, 0.05)]
)


def returns_of(trials: int, seed: int) -> np.ndarray:
    """Trains, and gives the returns [trials, episodes]."""
    blocks = []
    sizes = np.diff([*range(0, trials, _TRIALS_AT_ONCE), trials]).tolist()
    for size, own_seed in zip(sizes, np.random.SeedSequence(seed).generate_state(len(sizes)).tolist(), strict=True):
        finished = paper_learner(size, own_seed).episodes(EPISODES)
        blocks.append(finished[np.argsort(finished[:, 0], kind="stable"), 1].reshape(size, EPISODES))
    return np.concatenate(blocks)


def deviation(mean: np.ndarray, stderr: np.ndarray) -> float:
    """Returns the largest gap between a curve and the reference, in combined standard errors."""
    at = REFERENCE[:, 0].astype(int) - 1
    return float(np.max(np.abs(mean[at] - REFERENCE[:, 1]) / np.hypot(stderr[at], REFERENCE[:, 2])))


def figure(quick: bool, seed: int) -> Result:
    trials = 1_000 if quick else 10_000
    mean, stderr = mean_and_error(returns_of(trials, seed))
    episodes = np.arange(1, EPISODES + 1)
    gap = deviation(mean, stderr)

    picture, (axes,) = panels()
    axes.fill_between(episodes, mean - 2 * stderr, mean + 2 * stderr, alpha=0.3, linewidth=0)
    axes.plot(episodes, mean, label=f"mean of {trials:,} trials ± 2 standard errors")
    axes.errorbar(*REFERENCE.T[:2], 2 * REFERENCE[:, 2], fmt="ko", markersize=4, label="a separate implementation")
    axes.set(xlabel="episode", ylabel="return", title="Three asynchronous coagents learn the 3×3 gridworld")
    axes.legend(loc="lower right")
    headline = {
        "trials": trials,
        "episodes": EPISODES,
        "first_return": float(mean[0]),
        "last_return": float(mean[-1]),
        "last_return_stderr": float(stderr[-1]),
        "standard_errors_from_reference": gap,
        "passed": gap <= _BAR,
    }
    return Result(headline, {"episode": episodes, "return": mean, "stderr": stderr}, picture)
