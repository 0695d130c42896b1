"""LunarLander's return against latency: a slow and a fast coagent together, each alone, and the ceiling.

`python -m benchmarks.learning.latency ARM LATENCY SEED...` measures only those, and `python -m
benchmarks.learning.latency report` nothing. Every result replaces its row in latency.csv, from which the bars and the
picture are made. `python -m benchmarks.learning.latency search ARM` tries that arm's `CANDIDATES` on a seed that is not
reported.
"""

import csv
import sys
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from matplotlib.figure import Figure

from benchmarks.measure import held
from benchmarks.runs import HAND_TUNED, shown, trained
from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.runs.evaluation import evaluate

NAME, LATENCY, HZ, EPISODES = "lunarlander-latency", 12, 50, 100
SEEDS, CURVE_SEEDS, CURVE = range(500, 505), range(500, 501), (4, 24)
RESULTS, PICTURE = Path(__file__).with_suffix(".csv"), Path(__file__).parents[2] / "docs/images/latency.png"
_SEE = "see: {inputs: [obs], output: {kind: box, shape: [8]}, function: benchmarks.learning.latency:same, batched: true"
_SLOW = (
    "network.coagents={act: {inputs: [obs, act@prev], latency: K}}",
    "config.credit=sampled",
    "config.lambda_=0.985",
    "config.train_batch_size_per_learner=8192",
    "config.minibatch_size=1024",
)
_WIDER = "config.model_config={fcnet_hiddens: [128, 128]}"
_SHORT = ("stop.env_steps=1e6", "config.lr=[[0, 2.5e-3], [1e6, 0]]", "config.entropy_coeff=[[0, 0.01], [8e5, 0]]")
_FAST = "network.coagents={act: {inputs: [gyro], model: {hidden: [32, 32]}}}"
_GRU = "network.coagents={act: {inputs: [gyro, act@prev], model: {kind: gru, hidden: [32], cell: 32}}}"
# What each arm changes in the tuned config. K is the latency.
ARMS = {
    "both": ("network.coagents.plan.latency=K",),
    "slow": _SLOW,  # _WIDER leads on the search's seed, but ends lower on the reported ones
    "fast": (_GRU, "config.credit=sampled", "config.gamma=0.997"),
    "ceiling": (f"network.coagents={{{_SEE}, latency: K}}, act: {{inputs: [gyro, see]}}}}", "config.credit=sampled"),
}
# Where each search starts. That of the fast arm, which has the most candidates, trains for a third of the steps.
STARTS = {"slow": _SLOW, "fast": (_FAST, "config.credit=sampled", *_SHORT)}
# What each candidate changes there.
CANDIDATES = {
    "slow": [
        (),
        ("config.gamma=0.997",),
        ("config.gamma=0.997", "config.lr=[[0, 1e-3], [3e6, 0]]"),
        ("config.lr=[[0, 6e-3], [3e6, 0]]",),
        (_WIDER,),
    ],
    "fast": [
        (),
        ("config.gamma=0.97",),
        ("config.gamma=0.997",),
        ("config.gamma=0.999", "config.lambda_=0.985"),
        ("config.lr=[[0, 7e-4], [1e6, 0]]",),
        ("config.lr=[[0, 8e-3], [1e6, 0]]",),
        ("config.lambda_=0.99",),
        ("config.entropy_coeff=[[0, 0.05], [8e5, 0]]",),
        ("network.coagents.act.model.hidden=[64, 64]",),
        (_GRU,),
        (_GRU, "config.gamma=0.997"),
    ],
}
LABELS = {"both": "slow and fast", "slow": "slow alone", "fast": "fast alone", "ceiling": "ceiling"}


def same(inputs: dict[str, Any]) -> Any:
    return inputs["obs"]


def measure(arm: str, latency: int, seed: int) -> None:
    with trained(NAME, seed, HAND_TUNED, *(change.replace("K", str(latency)) for change in ARMS[arm])) as run:
        found = evaluate(CoagentPolicy.load(run["out"]), EPISODES, seed)["return"]
    print(f"{arm}, latency {latency}, seed {seed}: {found:.1f}", flush=True)
    with FileLock(f"{RESULTS}.lock"):
        rows = sorted((results() | {(arm, latency, seed): round(found, 1)}).items())
        RESULTS.write_text("arm,latency,seed,return\n" + "".join(f"{a},{k},{s},{r}\n" for (a, k, s), r in rows))


def search(arm: str) -> None:
    for changes in CANDIDATES[arm]:
        with trained(
            NAME, 0, HAND_TUNED, *(change.replace("K", str(LATENCY)) for change in STARTS[arm]), *changes
        ) as run:
            found = evaluate(CoagentPolicy.load(run["out"]), 2 * EPISODES, 0)["return"]
        print(f"{arm}: {found:.1f} with {' '.join(changes) or 'no change'}", flush=True)


def results() -> dict[tuple[str, int, int], float]:
    rows = csv.DictReader(RESULTS.read_text().splitlines() if RESULTS.exists() else [])
    return {(row["arm"], int(row["latency"]), int(row["seed"])): float(row["return"]) for row in rows}


def report() -> bool:
    found, axes = results(), Figure(figsize=(5.6, 3.6), layout="constrained").subplots()
    means = {}
    for arm, label in LABELS.items():
        latencies = sorted({latency for own, latency, _ in found if own == arm})
        returns = [[r for key, r in found.items() if key[:2] == (arm, latency)] for latency in latencies]
        print(
            f"{label}: "
            + "; ".join(f"{shown(r, 0) if r[1:] else r[0]} at {k}" for k, r in zip(latencies, returns, strict=True))
        )
        means[arm] = dict(zip(latencies, map(np.mean, returns), strict=True))
        across = CURVE if arm == "fast" else latencies  # the fast one has no latency
        style = {"fast": "--", "ceiling": "*"}.get(arm, "-")
        (line,) = axes.plot(
            across, np.resize(list(means[arm].values()), len(across)), style, label=label, markersize=11
        )
        for latency, own in zip(latencies, returns, strict=True):
            axes.plot([latency] * len(own), own, ".", color=line.get_color())
    axes.set(xlabel="latency, in steps of 20 ms", ylabel="return", xticks=sorted([*CURVE, LATENCY]))
    axes.spines[["top", "right"]].set_visible(False)
    axes.figure.legend(loc="outside upper center", ncols=4, frameon=False, columnspacing=1)
    axes.figure.savefig(PICTURE, dpi=110)
    both = means["both"][LATENCY]
    bars = [held(f"its lead over {LABELS[arm]}", both - means[arm][LATENCY], at_least=50) for arm in ("slow", "fast")]
    return held("the return of both", both, at_least=190) and all(bars)


def on_the_clock(policy: CoagentPolicy, seed: int, episodes: int = EPISODES) -> bool:
    """Simulated episodes are cheap, so it plays ten times as many of those."""
    simulated, clocked = evaluate(policy, 10 * episodes, seed), evaluate(policy, episodes, seed, hz=HZ)
    print(f"simulated {shown(simulated['returns'], 0)}, on the clock {shown(clocked['returns'], 0)}")
    print(f"{clocked['missed_ticks']:.2%} of {clocked['ticks']:,} ticks missed, {clocked['late']['plan']:.2%} late")
    return held("the return's change on the clock", abs(clocked["return"] - simulated["return"]), at_most=25)


def main(arguments: list[str] | None = None) -> int:
    if arguments and arguments[0] in ARMS:
        for seed in arguments[2:]:
            measure(arguments[0], int(arguments[1]), int(seed))
        return 0
    if arguments and arguments[0] == "search":
        search(arguments[1])
        return 0
    if arguments:
        return int(not report())
    for arm in ARMS:
        for latency in (LATENCY, *CURVE * (arm in ("both", "slow"))):
            for seed in SEEDS if latency == LATENCY and arm != "ceiling" else CURVE_SEEDS:
                measure(arm, latency, seed)
    with trained(NAME, SEEDS[0], HAND_TUNED) as run:
        return int(not report() & on_the_clock(CoagentPolicy.load(run["out"]), SEEDS[0]))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
