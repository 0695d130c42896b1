"""`ippo-async`, and the baselines on envs with signals."""

import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec, registry

from coagent_rllib import Network
from coagent_rllib.experiment.files.document import Document
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.experiment.studies.arms import Arm
from coagent_rllib.rllib.baselines.envs import DecisionEnv
from tests.configs import toy
from tests.rllib.runners.test_signals import TIMED, Junction

SMALL = {"train_batch_size_per_learner": 60, "num_envs_per_env_runner": 2, "num_epochs": 1}


def test_an_agent_is_asked_only_when_it_executes_and_paid_all_that_came_between():
    coagents = {
        "boss": {"output": 2, "execute": {"every": 4, "offset": 1}},
        "act": {"execute": {"every": 2, "offset": 1}},
    }
    env = DecisionEnv(
        {"env": toy("Script"), "env_config": {"rewards": [1, 2, 4, 8, 16, 32, 64]}, "network": Network(coagents, "act")}
    )
    seen, log = env.reset()[0], []
    while env.game.agents:
        asked = sorted(seen)
        seen, rewards, *_ = env.step(dict.fromkeys(asked, 0))
        log.append((asked, rewards["boss"], rewards["act"]))
    assert log == [(["act", "boss"], 6, 6), (["act"], 24, 24), (["act", "boss"], 96, 96)]
    assert (env.finished, env.atomic_steps) == ([(127, 7)], 7)


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["ippo", "ippo-async", "mappo", "flat"])
def test_every_baseline_obeys_masks_behind_its_filter_and_counts_env_steps(baseline, monkeypatch, tmp_path):
    """Junction refuses an illegal action."""
    monkeypatch.setitem(registry, "Junction-v0", EnvSpec("Junction-v0", Junction, disable_env_checker=True))
    source = Experiment.read(Document({"env": "Junction-v0", "network": TIMED.to_dict(), "config": SMALL}))
    arm = Arm(source, baseline).experiment({})
    assert arm.network.duration == TIMED.duration
    first, second = (plan(arm).start(None) for _ in range(2))
    steps, episodes, _ = zip(*(first.iterate() for _ in range(3)), strict=True)
    assert 0 <= steps[-1] - np.concatenate(episodes)[:, 1].sum() < 2 * 6
    assert 120 < steps[-1] < 240
    first.save(tmp_path)
    second.restore(tmp_path)
    assert second.iterate()[0] > steps[-1]
    first.close(), second.close()
