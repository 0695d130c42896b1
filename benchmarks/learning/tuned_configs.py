"""Each tuned config on seeds that it was not tuned on.

`python -m benchmarks.learning.tuned_configs NAME...` takes only those. A name may be a file in tuned_configs/classic/.

One with a goal reports the env steps to it. Any other reports its frozen policy's return and decisions at the end.
"""

import sys
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.measure import held
from benchmarks.runs import evaluated, shown, trained
from coagent_rllib.experiment.files.catalogue import tuned_configs
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.stop import GOALS

SEEDS = range(500, 505)
# A config that is retuned once its result on those is known needs new ones.
_RETUNED = ("foraging-coop", "halfcheetah-neurons", "invertedpendulum-hold", "mountaincar-hold")
_RETUNED += ("cartpole-blind-gru", "pendulum-blind-gru")
OTHER_SEEDS = dict.fromkeys(_RETUNED, range(900, 905))
RETURNS = {"pendulum-hold": -175, "invertedpendulum-hold": 950, "halfcheetah-neurons": 2500, "lunarlander-latency": 190}
RETURNS |= {
    f"{env}-{kind}": bar for env, bar in (("halfcheetah", 3500), ("hopper", 2800)) for kind in ("flat", "option-critic")
}
RETURNS_OF_MOST_SEEDS = {"foraging-coop": 0.95, "repeat-previous-gru": 0.95}
RETURNS_OF_MOST_SEEDS |= {"cartpole-blind-gru": 490, "pendulum-blind-gru": -250}
DECISIONS = {"pendulum-hold": 20, "invertedpendulum-hold": 200}
HOPPER_REPEAT = (  # the shortest within the budget, at the best of four learning rates on seed 0
    "network={coagents: {act: {inputs: [obs], execute: {every: 3}}}, action: act}",
    "config.lr=[[0, 2e-4], [400_000, 2e-4], [1_000_000, 0]]",
)


def to_its_goal(name: str) -> bool:
    needed = []
    for seed in OTHER_SEEDS.get(Path(name).stem, SEEDS):
        with trained(name, seed) as run:
            needed.append(f"{run['env_steps'] / 1000:.0f}k" if run["stopped_by"] in GOALS else "missed")
    return held(f"seeds of {name}: {', '.join(needed)}", len(needed) - needed.count("missed"), at_least=4)


@cache
def final(name: str, seed: int, *overrides: str) -> tuple[float, float, float]:
    found = evaluated(name, seed, *overrides)
    run = " ".join([name, *overrides])
    print(f"{run}, seed {seed}: return {found.result:.4g}, {found.decisions:.1f} decisions in {found.length:.1f} steps")
    return found.result, found.decisions, found.length


def to_its_end(source: str) -> bool:
    name = Path(source).stem  # a hand-tuned form has the seeds and the bars of its name
    returns, decisions, lengths = np.transpose([final(source, seed) for seed in OTHER_SEEDS.get(name, SEEDS)])
    print(f"{name}: return {shown(returns)}, decisions {shown(decisions)}", flush=True)
    bars = [held(f"return of {name}", returns.mean(), at_least=RETURNS[name])] if name in RETURNS else []
    bars += [held("its decisions", decisions.mean(), at_most=DECISIONS[name])] if name in DECISIONS else []
    if bar := RETURNS_OF_MOST_SEEDS.get(name):
        bars.append(held(f"seeds of {name} with a return of {bar}", np.count_nonzero(returns >= bar), at_least=4))
    if name == "hopper-hold":
        flat = np.mean([final("hopper-flat", seed)[0] for seed in SEEDS])
        bars.append(held("hopper-hold / hopper-flat", returns.mean() / flat, at_least=0.9))
        bars.append(held("its share of the steps", decisions.sum() / lengths.sum(), at_most=0.4))
        print(f"a fixed repeat: return {shown([final(name, seed, *HOPPER_REPEAT)[0] for seed in SEEDS])}")
    return all(bars)


def main(names: list[str] | None = None) -> int:
    measures = {
        name: to_its_goal if Experiment.load(name).stop.keys() & GOALS else to_its_end
        for name in names or tuned_configs()
    }
    return int(not all([measure(name) for name, measure in measures.items()]))  # noqa: C419 (a miss must not end the list)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
