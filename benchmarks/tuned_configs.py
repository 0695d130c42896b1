"""The env steps that each tuned config needs to meet its goal, on seeds that it was not tuned on."""

from benchmarks.measure import held
from benchmarks.runs import trained
from coagent_rllib.experiment.catalogue import tuned_configs
from coagent_rllib.experiment.stop import GOALS

SEEDS = range(500, 505)  # a config that is retuned after a miss here needs new ones


def measure(name: str) -> bool:
    needed = []
    for seed in SEEDS:
        with trained(name, seed) as run:
            needed.append(f"{run['env_steps'] / 1000:.0f}k" if run["stopped_by"] in GOALS else "missed")
    return held(f"seeds of {name}: {', '.join(needed)}", len(needed) - needed.count("missed"), at_least=4)


def main() -> int:
    return int(not all([measure(name) for name in tuned_configs()]))  # noqa: C419 (a miss must not end the list)
