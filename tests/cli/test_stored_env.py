"""What a run stores of its env comes back the same: its settings, its agents and its code."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from coagent_rllib import CoagentPolicy
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.reader import to_yaml
from coagent_rllib.simulators.registry import describe_env
from tests import simulator_envs

pytestmark = pytest.mark.filterwarnings(
    "always::coagent_rllib.errors.CoagentWarning", "ignore:.*Overriding environment"
)
ONLINE = "network: {coagents: {a: {inputs: [], model: tabular}}, action: a}\nalgorithm: actor_critic\n"
ONLINE += "stop: {env_steps: 1}\n"
SETTINGS = "env: tests.simulator_envs:Settings-v0\n" + ONLINE
OWN = """
import gymnasium as gym
from tests.simulator_envs import Endless

class Own(Endless):
    def step(self, action):
        return 0, {}, True, False, {{}}

gym.register("Own-v0", Own)
"""


def test_the_env_gets_the_same_settings_from_the_file_the_run_and_the_policy(coagent):
    Path("e.yaml").write_text(
        SETTINGS + "env_config: {country: NO, price: 2.0, count: '5', fast: no, code: '007', answer: 'no', rate: 2.0, "
        "huge: 1.0e+17, budget: 1e3, lights: off, stops: [1, 2], lanes: {1: a, '2': .inf, '@tuple': [on]}}"
    )
    due = {"country": "NO", "price": 2.0, "count": 5, "fast": False, "code": "007", "answer": "no", "rate": 2.0}
    due |= {"huge": 1e17, "budget": 1000, "lights": False, "stops": [1, 2]}
    due |= {"lanes": {1: "a", "2": np.inf, "@tuple": ["on"]}}
    assert "lights: off is read as false" in coagent("train", "e.yaml", "--out", "run").err
    for command in (
        ["train", "run", "--resume"],
        ["evaluate", "run/policy"],
        ["train", "e.yaml", "--out", "run", "--resume"],
    ):
        assert Path("got").read_text() == repr(due)
        coagent(*command)
    coagent("evaluate", "run", "--set", "env_config.count='7'", "--set", "env_config.code='no'")
    assert eval(Path("got").read_text(), {"inf": np.inf}) == due | {"count": 7, "code": "no"}


def test_settings_from_python_keep_their_types_or_are_asked_for(coagent):
    Path("e.yaml").write_text(SETTINGS)
    coagent("train", "e.yaml", "--out", "run")
    policy = CoagentPolicy.load("run")
    given = {
        "shape": (2, (3,)),
        "by_cell": {(0, 1): {2}},
        "gains": np.float32([1, 2]),
        "n": np.int8(3),
        "at": Path("a"),
    }
    policy.trained_on = describe_env("tests.simulator_envs:Settings-v0", given | {"rule": len})
    policy.save("policy")
    assert "env_config.rule was a Python object" in coagent("evaluate", "policy", code=2).err
    coagent("evaluate", "policy", "--episodes", 1, "--set", "env_config.rule=null")
    assert repr(given)[1:-1] in Path("got").read_text()


@pytest.mark.parametrize("ids", simulator_envs.AGENTS)
def test_agents_come_back_or_are_refused_before_training(coagent, ids, monkeypatch):
    Path("e.yaml").write_text(
        f"env: pettingzoo/tests.simulator_envs\nenv_config: {{ids: {ids}}}\nnetwork: team\n"
        "stop: {env_steps: 1}\nconfig: {train_batch_size_per_learner: 10, num_envs_per_env_runner: 1, num_epochs: 1}"
    )
    if ids == "object":
        assert "a range, which a policy's file cannot hold" in coagent("train", "e.yaml", "--out", "run", code=2).err
        assert not Path("run").exists()
        return
    coagent("train", "e.yaml", "--out", "run")
    assert coagent("evaluate", "run", "--episodes", 2, "--json").json["returns"] == [5, 5]
    agents = simulator_envs.AGENTS[ids]
    monkeypatch.delitem(sys.modules, "tests.simulator_envs")  # as in a process that has not imported the env yet
    action = CoagentPolicy.load("run").act(
        dict.fromkeys(agents, 0), {agent: {"acts": True, "action_mask": [0, 1]} for agent in agents}
    )
    assert [action[agent] for agent in agents] == [1, 1]
    assert repr(list(action)) == repr(agents)


@pytest.fixture
def project(coagent, monkeypatch):
    """Trains in a/, whose env pays 1. Gives a function that forgets the import, as a new process would."""
    monkeypatch.setattr(sys, "path", list(path := [entry for entry in sys.path if entry]))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        sys.path[:] = path
        sys.modules.pop("own", None)

    Path("a").mkdir()
    Path("a/own.py").write_text(OWN.format(1))
    Path("a/e.yaml").write_text("env: own:Own-v0\n" + ONLINE)
    coagent("train", "a/e.yaml", "--out", "a/runs/first")
    forget()
    yield forget
    forget()


def test_a_copied_project_uses_its_own_code_and_a_change_is_warned_of(coagent, project):
    shutil.copytree("a", "copy")
    shutil.copytree("a/runs/first", "alone")
    Path("a/own.py").write_text(OWN.format(777))
    for run, expected in (("copy/runs/first", 1), ("a/runs/first", 777), ("alone", 777)):
        project()
        done = coagent("evaluate", run, "--episodes", 1, "--json")
        assert done.json["return"] == expected
        assert ("own.py has changed since training" in done.err) == (expected == 777)


def test_a_stored_experiment_does_the_same(project):
    run = Path("a/runs/first")
    data = Experiment.load("a/e.yaml").to_data(home=run)
    (run / "experiment.yaml").write_text(to_yaml({**data, "versions": {}}))
    shutil.copytree("a", "copy")
    shutil.copytree(run, "alone")
    Path("a/own.py").write_text(OWN.format(777))
    assert Experiment.load("copy/runs/first").env.folder == str(Path("copy").resolve())
    with pytest.warns(CoagentWarning, match="own.py has changed since training"):
        assert Experiment.load("alone").env.folder == str(Path("a").resolve())
