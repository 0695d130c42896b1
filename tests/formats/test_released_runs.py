"""Runs that releases wrote. Those of fc1ad36 have a team with durations, an execution budget and the turns sampler.
Those of bf4a67f have recurrent coagents, a late one and a function.

Each `expected.json` has what its release read from them: each budget's state, the returns of `played`, and the
mean return of `coagent evaluate` over 200 episodes with its standard error.
"""

import csv
import json
import pickle
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.rllib import CoagentPPO, TurnsRunner

STORED = Path(__file__).parent
EXPECTED = {
    f"{release}/{run}": expected
    for release in ("fc1ad36", "bf4a67f")
    for run, expected in json.loads((STORED / release / "expected.json").read_text()).items()
}
BUDGET = "fc1ad36/budget"
BATCH = 200  # env steps

each_run = pytest.mark.parametrize("run", EXPECTED)


def batch_of(run):
    """A native vector env spends a step on each reset, and so overshoots by less than one step of its 4 envs."""
    return range(BATCH, BATCH + (4 if run == "bf4a67f/function" else 1))


def rows():
    with Path("run/progress.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def resume(coagent, run):
    """Trains a copy for one more iteration, and returns the results before and after."""
    shutil.copytree(STORED / run, "run")
    before = json.loads(Path("run/result.json").read_text())
    return before, coagent("train", "run", "--resume", f"--set=stop.env_steps={before['env_steps'] + 1}", "--json").json


def played(run):
    """The returns of three seeded episodes under `CoagentPolicy.act`."""
    policy, env, returns = CoagentPolicy.load(STORED / run), Experiment.load(str(STORED / run)).make_env(), []
    for seed in range(3):
        (observation, info), total, over, reward = env.reset(seed=seed), 0.0, False, None
        policy.reset(seed)
        while not over:
            action = policy.act(observation, info, reward=reward)
            observation, reward, terminated, truncated, info = env.step(action)
            total, over = total + float(reward), terminated or truncated
        returns.append(total)
    return returns


def prices_in(checkpoint):
    algorithm = CoagentPPO.from_checkpoint(str(Path(checkpoint).absolute()))
    algorithm.stop()
    return {name: asdict(price) for name, price in algorithm.learner_group._learner.prices.items()}


@each_run
def test_it_resumes(run, coagent):
    before, after = resume(coagent, run)
    assert after["env_steps"] - before["env_steps"] in batch_of(run)
    assert after["episodes"] > before["episodes"]
    assert Path("run/progress.csv").read_text().startswith((STORED / run / "progress.csv").read_text())
    assert [int(row["iteration"]) for row in rows()] == list(range(1, after["env_steps"] // BATCH + 1))
    old, new = (CoagentPolicy.load(folder).models for folder in (STORED / run, "run"))
    for name in old:  # four steps of Adam at a rate of 0.01
        moved = [(a - b).abs().max() for a, b in zip(old[name].parameters(), new[name].parameters(), strict=True)]
        assert 0 < max(moved) < 0.1, name


@each_run
def test_its_checkpoint_opens_on_its_own_and_trains(run):
    algorithm = CoagentPPO.from_checkpoint(str(STORED / run / "checkpoint"))
    try:
        assert isinstance(algorithm.env_runner, TurnsRunner) == (run == "fc1ad36/turns")
        found, stored = (
            {name: {key: value.numpy() for key, value in m.state_dict().items()} for name, m in policy.models.items()}
            for policy in (CoagentPolicy.from_algorithm(algorithm), CoagentPolicy.load(STORED / run))
        )
        np.testing.assert_equal(found, stored)
        steps = json.loads((STORED / run / "result.json").read_text())["env_steps"]
        assert algorithm.train()["num_env_steps_sampled_lifetime"] - steps in batch_of(run)
    finally:
        algorithm.stop()


@pytest.mark.slow
@each_run
@pytest.mark.exact_streams
def test_its_policy_earns_what_it_did(run, coagent):
    shutil.copytree(STORED / run, "run")
    expected = EXPECTED[run]
    assert played(run) == pytest.approx(expected["returns"], rel=1e-4)
    found = coagent("evaluate", "run", "--episodes", 200, "--json").json
    assert abs(found["return"] - expected["mean"]) < 4 * 2**0.5 * expected["stderr"]


def test_the_budgets_price_and_counters_carry_on(coagent):
    stored = dict(EXPECTED[BUDGET]["prices"]["act"])
    stored["at_ceiling"] = stored.pop("helpless")
    assert min(stored["price"], stored["level"], stored["within"]) > 0
    assert prices_in(STORED / BUDGET / "checkpoint")["act"].items() >= stored.items()
    resume(coagent, BUDGET)
    last, after = rows()[-1], prices_in("run/checkpoint")["act"]
    assert float(last["execution_price/act"]) == pytest.approx(stored["price"])
    assert after["within"] == stored["within"] + (float(last["execution_rate/act"]) <= 0.2)
    assert after["level"] != stored["level"]


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("turns", "turns.runner", "TurnsRunner"),
        ("env", "turns.env", "CoagentEnv"),
        ("env", "turns.env", "TurnEnv"),
        ("mapping", "turns.mapping", "PolicyMapping"),
        ("callback", "turns.callback", "ExecutionMaskCallback"),
        ("envs", "envs", "DefaultMode"),
        ("turns_filters", "turns.filters", "for_each_agent"),
        ("turns_filters", "turns.filters", "_merged"),
    ],
)
def test_the_modules_that_its_checkpoints_name_still_unpickle(old, new, name):
    found, moved = (pickle.loads(f"ccoagent_rllib.rllib.{at}\n{name}\n.".encode()) for at in (f"runners.{old}", new))
    assert found is moved
