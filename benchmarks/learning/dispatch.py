"""How near the tuned config comes to Dispatch's exact optimum."""

from coagent_envs import Dispatch

from benchmarks.measure import held
from benchmarks.runs import trained
from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.runs.evaluation import evaluate

SEEDS, ENV_STEPS, EPISODES = range(800, 805), 60_000, 1000


def main() -> int:
    optimum, bars = Dispatch().optimum(), []
    for seed in SEEDS:
        with trained("dispatch", seed, f"stop={{env_steps: {ENV_STEPS}}}") as run:
            found = evaluate(CoagentPolicy.load(run["out"]), EPISODES, seed)["return"]
        bars.append(held(f"seed {seed}: {found:.1f} / {optimum:.1f}", found / optimum, at_least=0.98))
    return int(not all(bars))
