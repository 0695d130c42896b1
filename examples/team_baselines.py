"""Compare a team with stock MAPPO and with random actions, on equal env steps and seeds."""

import json
import subprocess
import sysconfig
from pathlib import Path

COAGENT = Path(sysconfig.get_path("scripts")) / "coagent"
EXPERIMENT = Path(__file__).with_suffix(".yaml")


def main(steps=20_000, seeds=2, out=Path("runs/team")):
    # mappo-timed discounts by the env's time, as the team does. Plain mappo would be an unfair rival here.
    command = [COAGENT, "compare", EXPERIMENT, "--baselines", "mappo-timed", "random", "--seeds", seeds]
    command += ["--episodes", 4, "--set", f"stop.env_steps={steps}", "--out", out, "--json"]
    # The table goes to stderr, and the same figures come as JSON.
    return json.loads(subprocess.check_output([str(part) for part in command]))["arms"]


if __name__ == "__main__":
    main()
