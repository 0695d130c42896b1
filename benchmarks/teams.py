"""Whether a file of two lines trains a team that beats a random one, on two of PettingZoo's own tasks."""

import tempfile
from contextlib import closing
from pathlib import Path
from unittest import mock

import numpy as np
from pettingzoo.utils.env_logger import EnvLogger
from scipy import stats

from benchmarks.runs import FRESH_SEEDS, trained
from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.evaluation import env_of, evaluate

SMALL = "env_config={colors: 2, ranks: 5, hand_size: 2, max_information_tokens: 3, max_life_tokens: 1}"
# Env steps of training, episodes to judge by, and any other --set.
TASKS = {
    "classic.hanabi_v5": (40_000, 1000, [SMALL]),
    "butterfly.knights_archers_zombies_v11": (60_000, 100, []),
}


def at_random(policy: CoagentPolicy, episodes: int, seed: int) -> list[float]:
    """The returns of a team that draws evenly among its legal actions."""
    rng, returns = np.random.default_rng(seed), []
    with closing(env_of(policy)) as env:
        for _ in range(episodes):
            (_, info), total, over = env.reset(seed=int(rng.integers(2**31))), 0.0, False
            while not over:
                acting = [agent for agent in info if info[agent]["acts"]]
                action = {agent: int(rng.choice(np.flatnonzero(info[agent]["action_mask"]))) for agent in acting}
                _, reward, terminated, truncated, info = env.step(action)
                total, over = total + reward, terminated or truncated
            returns.append(total)
    return returns


def improves(module: str, steps: int, episodes: int, overrides: list[str]) -> bool:
    seed = FRESH_SEEDS[0]
    # PettingZoo's own referee reports a masked action here. An action outside the space raises.
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(EnvLogger, "warn_on_illegal_move") as referee:
        file = Path(folder, "team.yaml")
        file.write_text(f"env: pettingzoo/{module}\nnetwork: team\n")
        with trained(str(file), seed, f"stop.env_steps={steps}", *overrides) as run:
            policy = CoagentPolicy.load(run["out"])
        ours, random = evaluate(policy, episodes, seed)["returns"], at_random(policy, episodes, seed)
    errors = (np.mean(ours) - np.mean(random)) / np.hypot(stats.sem(ours), stats.sem(random))
    print(
        f"{module}, {run['env_steps']:,} env steps in {run['seconds']:.0f} s, {episodes} episodes each: "
        f"trained {np.mean(ours):.3f} ± {stats.sem(ours):.3f}, random {np.mean(random):.3f} ± {stats.sem(random):.3f}, "
        f"{errors:.1f} standard errors apart, {referee.call_count} illegal actions",
        flush=True,
    )
    return bool(errors >= 3 and not referee.called)


def main() -> int:
    results = [improves(module, *task) for module, task in TASKS.items()]
    return int(not all(results))
