"""The simulated time that each arm needs to learn Pendulum, as its time step shrinks. Draws control-rate.png."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.learning.fine_pendulum import STEPS, gap
from benchmarks.measure import held
from benchmarks.runs import trained

RATES, SEEDS = (1, 4, 16, 64), range(500, 505)
GOAL, MOST_EPISODES, MINUTES = -300, 1200, 1 / 6  # simulated minutes in an episode
LEARNING_RATES = {"learned_hold": 5e-3, "repeat": 2e-3, "flat": 3e-3}
PICTURE = Path(__file__).parents[2] / "docs/images/control-rate.png"


def episodes(arm: str, rate: int, seed: int, lr: float | None = None) -> float:
    """Until the last 100 have a mean return of `GOAL`. Discounts and batches stay the same in simulated time."""
    period = 2 * rate
    network = {
        "learned_hold": f"{{architecture: learned_hold, period: {period}}}",
        "repeat": f"{{coagents: {{act: {{inputs: [obs], execute: {{every: {period}}}}}}}, action: act}}",
        "flat": "{coagents: {act: {inputs: [obs]}}, action: act}",
    }[arm]
    config = {"gamma": 0.95 ** (1 / rate), "lambda_": 0.9 ** (1 / rate), "lr": lr or LEARNING_RATES[arm]}
    config |= {"train_batch_size_per_learner": 2500 * rate, "minibatch_size": 250 * rate, "num_epochs": 4}
    settings = [
        "env=benchmarks.learning.fine_pendulum:FinePendulum-v0",
        f"env_config.rate={rate}",
        f"network={network}",
    ]
    settings += [f"config={config | {'num_envs_per_env_runner': 50, 'gym_env_vectorize_mode': 'vector_entry_point'}}"]
    settings += [f"stop={{return: {GOAL}, env_steps: {MOST_EPISODES * STEPS * rate}}}"]
    with trained("pendulum-hold", seed, *settings) as run:
        found = run["episodes"] if run["stopped_by"] == "return" else np.inf
    print(f"{arm} at rate {rate}, seed {seed}: {found} episodes, return {run['return']:.0f}", flush=True)
    return found


def draw(needed: dict[str, np.ndarray]) -> None:
    """`needed` is episodes by arm, as [rates, seeds]."""
    picture = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes, most = picture.subplots(), MOST_EPISODES * MINUTES
    for index, (arm, found) in enumerate(needed.items()):
        minutes = np.minimum(found * MINUTES, most)
        (line,) = axes.plot(RATES, np.median(minutes, axis=1), label=arm)
        axes.plot(np.array(RATES) * 1.06 ** (index - 1), minutes, "o", color=line.get_color(), alpha=0.4, markersize=4)
    axes.axhline(most, color="grey", linestyle=":", label="given up")
    axes.set(
        xscale="log", ylim=(0, 1.05 * most), xlabel="control rate, Hz", title="Pendulum: the median, and each seed"
    )
    axes.set_ylabel(f"simulated minutes to a return of {GOAL}")
    axes.set_xticks(RATES, [str(20 * rate) for rate in RATES])
    axes.minorticks_off()
    axes.legend()
    picture.savefig(PICTURE, dpi=110)


def main() -> int:
    same = held("gap between the vector env and Gymnasium's", gap(4), at_most=1e-4)
    needed = {
        arm: np.array([[episodes(arm, rate, seed) for seed in SEEDS] for rate in RATES]) for arm in LEARNING_RATES
    }
    draw(needed)
    hold, flat = np.median(needed["learned_hold"][-1]), min(np.median(needed["flat"][-1]), MOST_EPISODES)
    return int(not (held(f"learned_hold / flat at rate {RATES[-1]}", hold / flat, at_most=0.5) and same))
