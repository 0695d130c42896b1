"""Deciding less often on Pendulum: a learned gate, against a fixed repeat and against deciding on every step."""

import statistics

import numpy as np
from scipy import stats

from benchmarks.measure import held
from benchmarks.runs import trained
from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.evaluation import evaluate

SEEDS, TUNING_SEED, ENV_STEPS, EPISODES = range(800, 805), 1, 500_000, 500
RATES = (1e-3, 2e-3, 4e-3)
ARMS = {
    "learned_hold": "{architecture: learned_hold, execution_budget: 0.1}",
    "every 10 steps": "{coagents: {act: {inputs: [obs], execute: {every: 10}}}, action: act}",
    "every step": "{coagents: {act: {inputs: [obs]}}, action: act}",
}


def evaluated(network: str, rate: float, seed: int) -> tuple[float, float, float]:
    settings = f"network={network}", f"config.lr=[[0, {rate}], [{ENV_STEPS}, 0]]", f"stop={{env_steps: {ENV_STEPS}}}"
    with trained("pendulum-hold", seed, *settings) as run:
        found = evaluate(CoagentPolicy.load(run["out"]), EPISODES, seed)
    return found["return"], found["decisions"], found["multiply_adds"]


def main() -> int:
    results = {}
    for name, network in ARMS.items():
        tried = {rate: evaluated(network, rate, TUNING_SEED)[0] for rate in RATES}
        best = max(tried, key=tried.__getitem__)
        returns, decisions, work = results[name] = np.transpose([evaluated(network, best, seed) for seed in SEEDS])
        print(f"{name}: lr {best} of {tried}; returns {returns.round(1)}, decisions {decisions.round(1)}")
        print(
            f"    {returns.mean():.1f} ± {stats.sem(returns):.1f}, {decisions.mean():.1f}, {work.mean():,.0f}",
            flush=True,
        )
    returns, decisions, _ = results["learned_hold"]
    bars = [
        held("mean return of learned_hold", statistics.fmean(returns), at_least=-175),
        held("its mean decisions", statistics.fmean(decisions), at_most=20),
    ]
    return int(not all(bars))
