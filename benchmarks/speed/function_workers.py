"""Training with a function that waits 20 ms, with 16 workers and with none."""

import time
from typing import Any

import numpy as np

from benchmarks.measure import held


def plan(inputs: dict[str, Any]) -> np.ndarray:
    time.sleep(0.02)
    return np.full((16, 1), np.tanh(inputs["obs"][2]))


def _trained(workers: int) -> tuple[float, float, Any]:
    """Returns the seconds to build, the seconds to train on 4,096 env steps, and the weights."""
    from coagent_rllib import architectures  # here, so that a worker imports none of it
    from coagent_rllib.rllib import CoagentPPOConfig

    network = architectures.residual(f"{__spec__.name}:plan", chunk=16, latency={"low": 2, "high": 5})
    config = CoagentPPOConfig().environment("Pendulum-v1").coagents(network=network, function_workers=workers)
    began = time.perf_counter()
    algorithm = config.debugging(seed=0).build_algo()
    built = time.perf_counter()
    for _ in range(2):
        algorithm.train()
    found = built - began, time.perf_counter() - built, algorithm.get_weights()
    algorithm.stop()
    return found


def main() -> int:
    (_, alone, expected), (start, together, found) = _trained(0), _trained(16)
    np.testing.assert_equal(found, expected)
    print(f"The weights are equal. The workers took {start:.1f} s to start.")
    return int(not held("times as fast with 16 workers", alone / together, at_least=6))
