"""Box Pushing in ACAC's measure, and where the gradient points before any learning."""

import random
from collections import defaultdict

import numpy as np
from coagent_envs.box_pushing import BIG_BOX, MACRO_ACTIONS, PUSH, TO_BIG_WEST, TO_WEST_BOX, Floor

from benchmarks.measure import held
from benchmarks.runs import shown, trained
from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.runs.evaluation import evaluate

SIZES = (6, 10)
SEEDS = range(700, 705)
GAMMA, LIMIT = 0.98, 100


def at_random(size: int, episodes: int = 50_000) -> None:
    """The discounted return after the first robot's decisions. The gradient favours those with the higher one."""
    rng, found = random.Random(0), defaultdict(list)
    for _ in range(episodes):
        floor, steps = Floor(size), []
        while not floor.delivered and len(steps) < LIMIT:
            choices = rng.choices(MACRO_ACTIONS, k=2)
            at_big_box = floor.robots[0].doing is None and floor.sight(0)[BIG_BOX]
            steps.append((choices[0], at_big_box, floor.step(choices)))
        found["% of episodes that deliver the big box"].append(100 * (steps[-1][2] > 100))
        onward = 0.0
        for choice, at_big_box, reward in reversed(steps):
            onward = reward + GAMMA * onward
            if at_big_box:
                found["at the big box, push" if choice == PUSH else "at the big box, anything else"].append(onward)
            if at_big_box and choice == PUSH:
                found["% of those pushes that move it"].append(100 * (reward > -1))
        if steps[0][0] in (TO_WEST_BOX, TO_BIG_WEST):
            found[f"first go to the {'small' if steps[0][0] == TO_WEST_BOX else 'big'} box"].append(onward)
    for name, values in sorted(found.items()):
        print(f"size {size}, at random, {name}: {shown(values)}", flush=True)


def learned(size: int, *settings: str) -> float:
    """The undiscounted return of the frozen policy, which still draws its actions."""
    returns = []
    for seed in SEEDS:
        with trained("box-pushing", seed, f"env_config.size={size}", "stop={env_steps: 450_000}", *settings) as run:
            returns.append(evaluate(CoagentPolicy.load(run["out"]), 500, seed)["return"])
    print(f"size {size}", *settings, f"trained: {shown(returns)}, from {np.round(returns, 1)}", flush=True)
    return float(np.mean(returns))


def main() -> int:
    bars = [held(f"return at size {size}", learned(size), at_least=290) for size in SIZES]
    for size in SIZES:
        at_random(size)
        learned(size, "config.optimism=0")
    return int(not all(bars))
