"""Files that a release wrote. They must open in every later one: add a folder for a new format, and change none."""

import json
import pickle
import pickletools
import shutil
from pathlib import Path

import numpy as np
import pytest

from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.learning.models.moments import preparation
from coagent_rllib.rllib import CoagentPPO
from tests.configs import small

pytestmark = pytest.mark.parametrize("stored", sorted(Path(__file__).parent.glob("v*")), ids=lambda path: path.name)


def scores(policy):
    inputs = {
        name: np.sin(np.arange(model.blueprint.width, dtype=np.float32))[None] for name, model in policy.models.items()
    }
    inputs["cells"] = np.eye(3, dtype=np.float32)  # a table reads one-hot rows
    for name, model in policy.models.items():  # a mask and a state follow the inputs; this mask allows everything
        inputs[name] = np.pad(
            inputs[name], [(0, 0), (0, model.blueprint.row_width - model.blueprint.width)], constant_values=1
        )
    rows = {name: preparation(model.standardiser)(inputs[name]) for name, model in policy.models.items()}
    return {name: model.numpy_pass()(rows[name])[0].tolist() for name, model in policy.models.items()}


def assert_the_stored_policy(policy, stored):
    found, expected = scores(policy), json.loads((stored / "scores.json").read_text())
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-4)


def test_the_experiment_file_means_what_it_did(stored):
    given, resolved = Experiment.load(str(stored / "experiment.yaml")), Experiment.load(str(stored / "run"))
    assert given.network == resolved.network
    assert plan(given).settings.items() >= resolved.config.items()
    assert len(given.search.candidates(0)) == 2


def test_the_policy_gives_the_same_scores(stored):
    assert_the_stored_policy(CoagentPolicy.load(stored / "run"), stored)


@pytest.mark.usefixtures("local_ray")
def test_the_checkpoint_opens_on_its_own(stored):
    algorithm = CoagentPPO.from_checkpoint(str(stored / "run" / "checkpoint"))
    try:
        assert_the_stored_policy(CoagentPolicy.from_algorithm(algorithm), stored)
    finally:
        algorithm.stop()


@pytest.mark.slow
@pytest.mark.usefixtures("local_ray")
@pytest.mark.parametrize("run", ["run", "online-run"])
@pytest.mark.curves
def test_the_run_folder_resumes(stored, run, coagent):
    shutil.copytree(stored / run, "run")
    before, log = json.loads(Path("run/result.json").read_text()), Path("run/progress.csv").read_text()
    after = coagent(
        "train", "run", "--resume", "--set", f"stop={{env_steps: {before['env_steps'] + 1}}}", "--json"
    ).json
    assert before["env_steps"] < after["env_steps"] < 2 * before["env_steps"]
    assert Path("run/progress.csv").read_text().startswith(log)


def test_the_modules_that_version_1_checkpoints_name_still_import(stored):
    """The fixtures name only some: others stand in those of the turns sampler, hand-wired configs and baselines."""
    named = {
        "learning.models": "ModelOptions",
        "rllib.baselines": "BaselineEnv",
        "rllib.callback": "ExecutionMaskCallback",
        "rllib.env": "CoagentEnv",
        "rllib.mapping": "PolicyMapping",
        "rllib.turns_runner": "TurnsRunner",
        "rllib.vector_runner": "VectorRunner",
    }
    for module, name in named.items():
        assert pickle.loads(f"ccoagent_rllib.{module}\n{name}\n.".encode()).__name__ == name


def test_no_checkpoint_holds_bytecode_which_another_python_could_not_read(stored, build, tmp_path):
    build(small()).save_to_path(tmp_path)
    for folder in (stored, tmp_path):
        names = {
            str(argument) for file in folder.rglob("*.pkl") for _, argument, _ in pickletools.genops(file.read_bytes())
        }
        assert "CoagentPPO" in names
        assert "CodeType" not in names
