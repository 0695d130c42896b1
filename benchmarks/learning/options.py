"""What options and memory do: the deliberation cost, Four Rooms after its goal moves, and a T-maze without memory."""

import itertools
from contextlib import closing
from pathlib import Path

import numpy as np
from coagent_envs.four_rooms import four_rooms

from benchmarks.runs import FRESH_SEEDS, HAND_TUNED, shown, trained
from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.stop import Progress
from coagent_rllib.experiment.runs.evaluation import evaluate
from coagent_rllib.experiment.runs.session import iterate
from coagent_rllib.experiment.runs.trainers import plan

ROOMS = "fourrooms-option-critic"
FLAT = "network={coagents: {act: {inputs: [obs], model: linear}}, action: act}"
EPISODES = 1000


def deliberation() -> None:
    for cost in (0, 0.001, 0.003, 0.01):
        durations, lengths = [], []
        for seed in FRESH_SEEDS:
            with trained(ROOMS, seed, HAND_TUNED, f"network.execution_cost={cost}", "stop={env_steps: 60_000}") as run:
                found = evaluate(CoagentPolicy.load(run["out"]), 500, seed)
            durations.append(1 / found["execution_rate"]["option"])
            lengths.append(np.mean(found["lengths"]))
        print(f"cost {cost}: an option lasts {shown(durations)} steps, an episode {shown(lengths)}", flush=True)


def after_the_move(seed: int, *overrides: str) -> float:
    """The mean length of the 1,000 episodes after the move. A restore moves the goal in all envs at once."""
    goal = int(four_rooms(move_goal_after=EPISODES, goal_seed=seed).ends[1].argmax())
    moved, progress = Experiment.load(ROOMS, [HAND_TUNED, *overrides, f"env_config.goal={goal}"], seed), Progress()
    with trained(ROOMS, seed, HAND_TUNED, *overrides, f"stop={{episodes: {EPISODES}}}") as run:  # noqa: SIM117
        with closing(plan(moved).start(None)) as trainer:
            trainer.restore(Path(run["out"], "checkpoint"))
            while progress.finished < EPISODES:
                iterate(trainer, progress)
    return (progress.env_steps - run["env_steps"]) / progress.finished


def transfer() -> None:
    grid = [(f"config.lr={lr}", f"config.entropy_coeff={e}") for lr, e in itertools.product((0.03, 0.1), (0.01, 0.05))]
    found = {}
    for name, network in (("options", ()), ("flat", (FLAT,))):
        best = min(grid, key=lambda settings: sum(after_the_move(seed, *network, *settings) for seed in (0, 1)))
        found[name] = np.array([after_the_move(seed, *network, *best) for seed in range(100, 110)])
        print(f"{name}, {' '.join(best)}: {shown(found[name])} steps an episode after the move", flush=True)
    gap = found["options"] - found["flat"]
    print(f"options minus flat, goal by goal: {shown(gap)}; options are ahead on {(gap < 0).sum()} of {len(gap)}")


def without_memory() -> None:
    correct = []
    for seed in FRESH_SEEDS:
        with trained(
            "tmaze-memory", seed, HAND_TUNED, FLAT.replace("linear", "tabular"), "stop={env_steps: 100_000}"
        ) as run:
            correct.append(100 * evaluate(CoagentPolicy.load(run["out"]), 2000, seed)["return"])
    print(f"T-maze without memory: {shown(correct)}% correct")


def main() -> int:
    deliberation()
    transfer()
    without_memory()
    return 0
