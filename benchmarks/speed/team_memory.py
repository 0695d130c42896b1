"""The peak memory of one iteration, for teams of 100 and of 1,000 agents, under each option and under all at once."""

import tracemalloc
from typing import Any

from benchmarks.measure import held
from benchmarks.speed.team_speed import Crowd
from coagent_rllib import Network, architectures
from coagent_rllib.rllib import CoagentPPOConfig

MIB = 2**20
_GRU = {"kind": "gru", "hidden": [8], "cell": 8}
# The arguments of `team`, what every coagent gets besides, and the config's options.
OPTIONS: dict[str, tuple[dict[str, Any], dict[str, Any], dict[str, Any]]] = {
    "a shared policy": ({}, {}, {}),
    "a latency": ({}, {"latency": 1}, {}),
    "ids": ({"ids": True}, {}, {}),
    "own rewards, a local critic": ({"reward": "own"}, {}, {"critic": "local"}),
    "all, with masks and a GRU": (
        {"ids": True, "reward": "own", "masks": True, "model": _GRU},
        {"latency": {"low": 1, "high": 2}, "concurrency": 2},
        {"critic": "local", "normalize_observations": True, "max_kl": 0.1},
    ),
}


def peak(agents: int, arguments: dict[str, Any], each: dict[str, Any], options: dict[str, Any]) -> int:
    """Returns the most bytes that Python and NumPy held, from building the network to the end of an iteration."""
    tracemalloc.start()
    data = architectures.team(list(range(agents)), shared=True, **arguments).to_dict()
    data["coagents"] = {name: coagent | each for name, coagent in data["coagents"].items()}
    config = CoagentPPOConfig().environment(Crowd, env_config={"agents": agents})
    config.coagents(network=Network.from_dict(data), **options).env_runners(num_envs_per_env_runner=16)
    algorithm = config.training(train_batch_size_per_learner=256, minibatch_size=64, num_epochs=1).build_algo()
    algorithm.train()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    algorithm.stop()
    return most


def main() -> int:
    peak(2, {}, {}, {})  # whatever is loaded on first use
    bars = []
    for name, option in OPTIONS.items():
        few, many = peak(100, *option), peak(1000, *option)
        bars.append(
            held(f"{name}: 1,000 agents, {many / MIB:,.0f} MiB / 100, {few / MIB:,.0f} MiB", many / few, at_most=12)
        )
    return int(not all(bars))
