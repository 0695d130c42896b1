"""Each tuned config without its `config`: which share of its gain over random actions does the preset earn?

`python -m benchmarks.untuned.networks NAME...` takes only those.

A config with a goal is trained to it first, and the preset gets the steps that this took. For any other, the tuned
return is the mean of five seeds that its file states. All policies are evaluated with their own draws.
"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import held
from benchmarks.runs import HAND_TUNED
from benchmarks.untuned.jobs import FRESH_SEEDS, episodes_for, side_by_side
from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.catalogue import classic_twin, tuned_configs
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.stop import GOALS
from coagent_rllib.experiment.runs.evaluation import evaluate
from coagent_rllib.experiment.runs.training import train
from coagent_rllib.experiment.studies.arms import arms_of

SEED = FRESH_SEEDS[0]
SHARE = 0.9
REQUIRED = ("lunarlander-latency", "foraging-coop", "simple-spread", "pendulum-hold", "cartpole-blind-gru")


def _trained(experiment: Experiment, metric: str) -> tuple[float, int]:
    """Returns the metric at the end, and the env steps."""
    with tempfile.TemporaryDirectory() as folder:
        run = train(experiment, Path(folder))
        found = evaluate(CoagentPolicy.load(folder), 2 * episodes_for(run["length"]), SEED)
    return float(np.mean(found[f"{metric}s"])), run["env_steps"]


def _stated_return(name: str) -> float:
    file = tuned_configs()[name]
    found = re.search(r"a return of (\S+?),? ", (classic_twin(file) or file).read_text(encoding="utf-8"))
    assert found, f"{name} states no return"
    return float(found[1].replace(",", "").replace("\N{MINUS SIGN}", "-"))


def share_of(name: str) -> tuple[float, str]:
    experiment = Experiment.load(name, [HAND_TUNED], SEED)
    metric = experiment.metric
    if experiment.stop.keys() & GOALS:
        tuned, steps = _trained(experiment, metric)
        if steps >= experiment.stop["env_steps"]:  # a tuned run that fails is no yardstick
            tuned = experiment.stop[metric]
    else:
        tuned = _stated_return(name)
        steps = int(experiment.stop["env_steps"])
    preset, _ = _trained(experiment.with_values({"config": {}, "stop": {"env_steps": steps}}), metric)
    random = float(arms_of(experiment, ["random"])["random"].curve(1, 64, SEED)[metric][0])
    line = f"{name}, {steps:,} steps: {metric} {preset:.4g}, tuned {tuned:.4g}, random {random:.4g}"
    return (preset - random) / (tuned - random), line


def main(names: list[str] | None = None) -> int:
    names = names or list(tuned_configs())
    shares = {}
    for name, (share, line) in zip(names, side_by_side(share_of, [(name,) for name in names]), strict=True):
        shares[name] = share
        print(f"{share:6.2f}  {line}", flush=True)
    passed = np.mean([share >= SHARE for share in shares.values()])
    bars = [held(f"of the configs earn {SHARE:.0%} of their gain", passed, at_least=0.8)]
    bars += [held(name, shares[name], at_least=SHARE) for name in REQUIRED if name in shares]
    return int(not all(bars))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
