"""Hindsight against sampled credit, and the bound on a network's step. Arguments name single parts."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.arms import iterations, ours
from benchmarks.measure import held, seconds_per_step
from benchmarks.runs import shown, trained
from coagent_rllib import architectures
from coagent_rllib.experiment.runs.progress_log import read_curve
from coagent_rllib.learning.update.update import ascent

SEEDS = range(910, 915)
CONFIGS = (
    "cartpole-neurons",
    "cartpole-async-neurons",
    "fourrooms-option-critic",
    "acrobot-option-critic",
    "tmaze-memory",
)
SOLVED, STILL_SOLVED, ENV_STEPS = 475, 450, 200_000


def noise() -> list[bool]:
    """In a layer of 256 neurons on CartPole, after ten iterations of sampled credit."""
    network = architectures.stochastic_mlp([256])
    algorithms = {credit: ours(network, credit=credit, lr=1e-2, max_kl=0.03) for credit in ("sampled", "hindsight")}
    times = seconds_per_step({credit: iterations(algorithm) for credit, algorithm in algorithms.items()}, rounds=9)
    runner, learner = algorithms["sampled"].env_runner, algorithms["sampled"].learner_group._learner
    recipe = replace(learner._update_settings(1, None), critic=None, max_kl=None)
    batches = [runner.collect() for _ in range(30)]
    variances = [
        np.var(
            [ascent(batch, learner.wiring, learner.models, learner.critic, way)["layer1"] for batch in batches], axis=0
        ).sum()
        for way in (recipe, replace(recipe, hindsight=True))
    ]
    return [
        held("variance, sampled / hindsight", variances[0] / variances[1], at_least=100),
        held("time of an iteration, hindsight / sampled", times["hindsight"] / times["sampled"], at_most=1.5),
    ]


def learning() -> list[bool]:
    """Each tuned config's own settings, which differ only in the credit."""
    for name in CONFIGS:
        for credit in ("sampled", "hindsight"):
            steps = []
            for seed in SEEDS:
                with trained(name, seed, f"config.credit={credit}") as run:
                    steps.append(np.inf if run["stopped_by"] == "env_steps" else round(run["env_steps"] / 1000))
            print(f"{name}, {credit}: median {np.median(steps)}k env steps to the goal, of {steps}", flush=True)
    return []


def population(units: int, *overrides: str) -> int:
    """How many seeds solve CartPole, and stay above `STILL_SOLVED` from then on."""
    lowest, last = [], []
    for seed in SEEDS:
        settings = f"network.layers=[{units}]", f"stop={{env_steps: {ENV_STEPS}}}", *overrides
        with trained("cartpole-neurons", seed, *settings) as run:
            returns = read_curve(Path(run["out"]))["return"]
        lowest.append(round(returns[np.argmax(returns >= SOLVED) :].min()) if returns.max() >= SOLVED else None)
        last.append(returns[-1])
    print(f"{units} units", *overrides, f"end at {shown(last, 0)}; lowest after solving: {lowest}", flush=True)
    return sum(low is not None and low >= STILL_SOLVED for low in lowest)


def sizes() -> list[bool]:
    bars = [
        held(f"seeds that stay solved with {units} units", population(units), at_least=5) for units in (32, 256, 1024)
    ]
    for units in (32, 256):
        population(units, "config.max_kl=null")
    return bars


def main(parts: list[str] | None = None) -> int:
    known = {part.__name__: part for part in (noise, learning, sizes)}
    return int(not all(bar for bars in [known[part]() for part in parts or known] for bar in bars))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
