"""What `compare` offers a slow env: an estimate of the time, and runs side by side."""

import json
import re
from pathlib import Path

import pytest

FLAT = {"coagents": {"act": {"inputs": ["obs"]}}, "action": "act"}
SMALL = {"train_batch_size_per_learner": 32, "num_envs_per_env_runner": 2, "num_epochs": 1}


def write(**data):
    Path("study.json").write_text(json.dumps({"network": FLAT, "config": SMALL, **data}))
    return "study.json"


def test_the_time_is_estimated_before_the_first_run(coagent, monkeypatch):
    from coagent_rllib.experiment.studies import comparison_runs, workload

    def never(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(comparison_runs, "train", never)
    monkeypatch.setattr(workload, "_PROBE_STEPS", 10)
    slow = {"env": "tests.run_envs:Troubled-v0", "env_config": {"seconds": 0.01, "length": 5}}
    file = write(**slow, stop={"env_steps": 10**7}, search={"space": {"config.lr": [0.1, 0.2]}})
    said = coagent("compare", file, "--baselines", "flat", "--seeds", 3, "--episodes", 2, code=130).err
    assert "10 run(s), with 100,000,000 env steps of training and 220 episodes of evaluation" in said
    step, days = map(float, re.search(r"takes ([\d.]+) ms.* is ([\d.]+) days", said).groups())
    assert step >= 10
    assert days == pytest.approx(10**8 * step / 1000 / 86_400, rel=0.06)


@pytest.mark.slow
@pytest.mark.usefixtures("local_ray")
@pytest.mark.exact_streams
def test_runs_side_by_side_give_what_they_give_one_after_another(coagent):
    file = write(env="CartPole-v1", stop={"env_steps": 64})
    for jobs in (1, 2):
        coagent("compare", file, "--baselines", "ippo", "--seeds", 2, "--episodes", 2, "--jobs", jobs, "--out", jobs)

    def figures(out, name):
        header, *rows = (line.split(",") for line in Path(out, name).read_text().splitlines())
        return [row[: header.index("seconds")] + row[header.index("seconds") + 1 :] for row in rows]

    for name in ("raw.csv", "evaluation.csv", "arms/ippo/seed-1/progress.csv", "arms/study/seed-1/progress.csv"):
        assert figures("1", name) == figures("2", name) != []
    failing = write(env="tests.run_envs:Troubled-v0", env_config={"at": 230, "then": "fail"}, stop={"env_steps": 9999})
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Exception, match="the simulator is gone"):  # noqa: PT012
        patch.setenv("COAGENT_TRACEBACK", "1")
        coagent("compare", failing, "--baselines", "flat", "--episodes", 1, "--jobs", 2, "--out", "failed")
    assert len(list(Path("failed/arms").glob("*/seed-*"))) == 2
