"""Takes sumo-rl's junction on libsumo, which allows one simulation in a process, through every command."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats

from benchmarks.measure import held
from benchmarks.runs import FRESH_SEEDS, shown
from coagent_rllib.simulators.copies import env_seeds

ENV, EPISODES, ENV_STEPS = "sumo_rl:sumo-rl-v0", 10, 10_000
CONFIG = {
    "num_envs_per_env_runner": 2,
    "gym_env_vectorize_mode": "async",
    "train_batch_size_per_learner": 500,
    "minibatch_size": 100,
}


def folder_of(package: str) -> Path:
    if (spec := importlib.util.find_spec(package)) is None or spec.origin is None:
        sys.exit(f"This part needs {package}. Install it: pip install '.[sumo]'")
    return Path(spec.origin).parent


def coagent(*arguments: Any) -> dict[str, Any]:
    command = [sys.executable, "-m", "coagent_rllib.cli", *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"coagent {arguments[0]} failed:\n{done.stderr}")
    return json.loads(done.stdout)


def untrained(settings: dict[str, Any], seed: int) -> list[float]:
    """Plays random actions, from the env seeds of `evaluate --seed`. With `fixed_ts` the junction ignores them."""
    rng, returns = np.random.default_rng(seed), []
    with closing(gym.make(ENV, **settings)) as env:
        for env_seed in env_seeds(seed, EPISODES):
            env.reset(seed=env_seed)
            total, over = 0.0, False
            while not over:
                _, reward, _, over, _ = env.step(int(rng.integers(env.action_space.n)))
                total += float(reward)
            returns.append(total)
    return returns


def main() -> int:
    os.environ.update(SUMO_HOME=str(folder_of("sumo")), LIBSUMO_AS_TRACI="1")
    net = folder_of("sumo_rl") / "nets" / "single-intersection" / "single-intersection"
    settings = {"net_file": f"{net}.net.xml", "route_file": f"{net}.rou.xml", "num_seconds": 1000}
    settings |= {"reward_fn": "queue", "sumo_warnings": False, "add_system_info": False, "add_per_agent_info": False}
    network = {"coagents": {"signal": {"inputs": ["obs"]}}, "action": "signal"}
    experiment = {"env": ENV, "env_config": settings, "network": network, "stop": {"env_steps": ENV_STEPS}}
    seed = FRESH_SEEDS[0]
    with tempfile.TemporaryDirectory() as folder:
        file, run = Path(folder, "junction.json"), Path(folder, "run")
        file.write_text(json.dumps({**experiment, "seed": seed, "config": CONFIG}))
        coagent("train", file, "--out", run)
        returns = {"trained": coagent("evaluate", run, "--episodes", EPISODES, "--seed", seed)["returns"]}
        print(f"inspect: returns {coagent('inspect', run, '--episodes', 2)['returns']}")
        print(f"export: {Path(coagent('export', run)['out']).stat().st_size:,} bytes")
        short = "--seeds", 1, "--episodes", 2, "--set", "stop.env_steps=2000", "--out", Path(folder, "compare")
        arms = coagent("compare", file, "--baselines", "flat", "ippo", *short)["arms"]
        print("compare, after 2,000 env steps:", {name: arm["returns"] for name, arm in arms.items()}, "\n")
    returns |= {"random": untrained(settings, seed), "fixed-time": untrained({**settings, "fixed_ts": True}, seed)}
    print(f"| Policy | Return over {EPISODES} episodes |\n|---|---|")
    print(*(f"| {name} | {shown(own, 0)} |" for name, own in returns.items()), "", sep="\n")
    leads = {name: np.subtract(returns["trained"], returns[name]) for name in ("random", "fixed-time")}
    bars = [
        held(f"lead over the {name} policy, in standard errors", lead.mean() / stats.sem(lead), at_least=3)
        for name, lead in leads.items()
    ]
    return int(not all(bars))
