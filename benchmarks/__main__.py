"""python -m benchmarks [PART...]. Exits 1 if a ratio misses its bar."""

import importlib
import os
import platform
import subprocess
import sys
from pathlib import Path

PARTS = (
    *("throughput", "pipeline", "time_to_solve", "scaling", "team_speed", "team_memory", "memory"),
    *("recurrent", "realtime", "device", "function_workers", "training_ticks", "overlap", "scale_out"),
    *("comdp_sb3", "torchrl_parallel"),
)
ON_REQUEST = (
    "suite",
    "networks",
    "ablation",
    "tuned_configs",
    "options",
    "holding",
    "control_rate",
    "hindsight",
    "dispatch",
    "box_pushing",
    "faults",
    "teams",
    "recall",
    "sumo",
    "latency",
    "planner",
    "corrections",
    "from_nothing",
    "sim_to_device",
)  # not about speed


def main(parts: list[str]) -> int:
    if unknown := [part for part in parts if part not in PARTS + ON_REQUEST]:
        sys.exit(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(PARTS + ON_REQUEST)}.")
    if len(parts) == 1:
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", PYTHONWARNINGS="ignore")
        print(f"\n## {parts[0]}\n", flush=True)
        file = next(Path(__file__).parent.rglob(f"{parts[0]}.py")).relative_to(Path(__file__).parents[1])
        return importlib.import_module(".".join(file.with_suffix("").parts)).main()
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}", flush=True)
    # A process for each, so that none inherits another's memory.
    runs = {part: subprocess.run([sys.executable, "-Wignore", "-m", "benchmarks", part]) for part in parts or PARTS}
    missed = [part for part, run in runs.items() if run.returncode]
    print(f"\nMissed: {', '.join(missed)}" if missed else "\nEvery bar holds.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
