"""A really slow planner at 500 Hz, trained under its measured latency and without, against what fits into a tick.

`python -m benchmarks.learning.planner SEED...` takes only those seeds. It needs an idle machine.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.runs import shown, trained
from coagent_rllib import CoagentPolicy, Network
from coagent_rllib.experiment.runs.evaluation import evaluate
from coagent_rllib.network.layout.wiring import Wiring

MAZE, HZ, SEEDS, EPISODES = str(Path(__file__).with_name("maze.yaml")), 500, range(500, 503), 30
# The planner does not fit into a tick. This gets eight times the steps, for about the same CPU time.
FLAT = ("network.coagents={drive: {inputs: [senses]}}", "stop.env_steps=500_000", "config.lr=[[0, 1e-3], [500_000, 0]]")
FLAT += ("config.train_batch_size_per_learner=4096", "config.num_epochs=4")
COARSE = ("network.coagents.plan.latency=0", "network.coagents.plan.function=maze:coarse_plan")


def policy_of(seed: int, *changes: str) -> CoagentPolicy:
    with trained(MAZE, seed, *changes) as run:
        return CoagentPolicy.load(run["out"])


def measured() -> dict[str, list[float]]:
    untrained = policy_of(
        0, "network.coagents.plan.latency=1", "stop.env_steps=1", "config.train_batch_size_per_learner=256"
    )
    return evaluate(untrained, 10, 0, hz=HZ)["latency"]["plan"]


def arms(latency: dict[str, list[float]]) -> dict[str, tuple[str, ...]]:
    mean = float(np.arange(len(latency["probabilities"])) @ latency["probabilities"])
    return {
        "under its latency": (f"network.coagents.plan.latency={json.dumps(latency)}",),
        # It plans as often as the other, since a plan on every step would take five times as long to train.
        "without latency": ("network.coagents.plan.latency=0", f"network.coagents.plan.execute={{every: {mean:.0f}}}"),
        "a coarse planner": COARSE,
        "no planner": FLAT,
    }


def judged(policy: CoagentPolicy, seed: int) -> dict[str, float]:
    """Gives the return in the simulated time of training, and on the clock."""
    simulated = evaluate(policy, EPISODES, seed)["return"]
    if "plan" in policy.wiring.nodes and policy.network.coagents["plan"].holds:
        data, spaces = policy.network.to_dict(), (policy.wiring.observation_space, policy.wiring.action_space)
        data["coagents"]["plan"] |= {"execute": 1, "latency": 1}  # so each plan shows as soon as it comes
        policy = CoagentPolicy(Wiring(Network.from_dict(data), *spaces), policy.models, policy.trained_on)
    clocked = evaluate(policy, EPISODES, seed, hz=HZ)
    return {
        "simulated": simulated,
        "on the clock": clocked["return"],
        "% of ticks missed": 100 * clocked["missed_ticks"],
    }


def main(arguments: list[str] | None = None) -> int:
    latency, found = measured(), defaultdict[tuple[str, str], list[float]](list)
    print(f"latency: {latency}", flush=True)
    for seed in map(int, arguments or SEEDS):
        for arm, changes in arms(latency).items():
            for key, value in judged(policy_of(seed, *changes), seed).items():
                found[arm, key].append(value)
    for (arm, key), values in found.items():
        print(f"{arm}, {key}: {shown(values, 1)}")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
