"""A user's own modules and `wrappers`, through the commands."""

import copy
import json
import pickle
import shutil
import sys
from pathlib import Path

import pytest

from coagent_rllib import CoagentError
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.simulators.registry import make_env

MODULE = """
import gymnasium as gym

class Endless(gym.Env):
    observation_space = gym.spaces.Dict(a=gym.spaces.Discrete(2), b=gym.spaces.Discrete(3))
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        return {"a": 0, "b": 1}, {}

    def step(self, action):
        return {"a": 1, "b": 2}, 1.0, False, False, {}

class Scaled(gym.RewardWrapper):
    def __init__(self, env, by=1):
        super().__init__(env)
        self.by = by

    def reward(self, reward):
        return self.by * reward

gym.register("Mine-v0", Endless)
"""
FILE = """env: myenv:Mine-v0
wrappers:
  - FlattenObservation
  - {TimeLimit: {max_episode_steps: "5"}}
  - myenv:Scaled: {by: 3}
  - RecordEpisodeStatistics
network: {architecture: option_critic, options: 2}
stop: {env_steps: 1}
config: {train_batch_size_per_learner: 40, num_envs_per_env_runner: 2, num_epochs: 1}
"""
pytestmark = pytest.mark.filterwarnings("ignore:.*Overriding environment")


@pytest.fixture
def forget(tmp_path, monkeypatch):
    """Writes project/, and gives a function that undoes its import, as a new process would."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(path := [entry for entry in sys.path if entry]))
    Path("project").mkdir()
    Path("project/myenv.py").write_text(MODULE)
    Path("project/e.yaml").write_text(FILE)

    def forget():
        sys.path[:] = path
        sys.modules.pop("myenv", None)

    yield forget
    forget()


@pytest.mark.slow
def test_a_run_finds_its_env_and_wrappers_later_and_after_a_move(coagent, forget, monkeypatch):
    assert coagent("train", "project/e.yaml", "--out", "run", "--json").json["return"] == 15
    for command in ("evaluate", "inspect"):
        forget()
        assert coagent(command, "run", "--episodes", 2, "--json").json["returns"] == [15, 15]
    forget()
    assert coagent("train", "run", "--resume", "--set", "stop.env_steps=80", "--json").json["return"] == 15
    changed = coagent("train", "project/e.yaml", "--out", "run", "--resume", "--set", "wrappers=null", code=2)
    assert "whose wrappers is" in changed.err

    forget()
    shutil.move("project", "moved")
    assert "your modules lay in" in coagent("evaluate", "run", code=2).err
    coagent("train", "moved/e.yaml", "--out", "run", "--resume")
    assert Experiment.load("run").env.folder == str(Path("moved").absolute())
    forget()
    shutil.move("moved", "again")
    monkeypatch.chdir("again")
    assert coagent("evaluate", "../run", "--episodes", 1, "--json").json["return"] == 15


@pytest.mark.slow
@pytest.mark.usefixtures("local_ray", "forget")
@pytest.mark.parametrize(
    "overrides",
    [
        ["algorithm=mappo"],
        ["config.sampler=turns"],
        ["algorithm=actor_critic", "config={}", "network={coagents: {a: {inputs: [], model: tabular}}, action: a}"],
        ["config.num_env_runners=1", "config.gym_env_vectorize_mode=async"],
    ],
    ids=lambda overrides: overrides[0],
)
def test_every_trainer_and_process_has_them(coagent, overrides):
    flags = [part for override in overrides for part in ("--set", override)]
    assert coagent("train", "project/e.yaml", *flags, "--json").json["return"] == 15


@pytest.mark.slow
@pytest.mark.usefixtures("short_preparation")
def test_gradcheck_lifts_a_time_limit_and_refuses_a_wrapper_that_changes_the_table(coagent):
    check = ("gradcheck", "gridworld-paper", "--episodes", 400, "--json", "--set")
    limited = coagent(*check, "wrappers=[{TimeLimit: {max_episode_steps: 2}}]").json
    assert limited["estimate"] == coagent(*check, "wrappers=[]").json["estimate"]
    assert (
        "the wrapper ClipReward may change" in coagent(*check, "wrappers=[{ClipReward: {max_reward: 0}}]", code=2).err
    )


def test_the_id_carries_them_through_copies(forget):
    env_id = Experiment.load("project/e.yaml").with_values({"wrappers.2.myenv:Scaled.by": 7}).env
    forget()
    env = make_env(pickle.loads(pickle.dumps(copy.deepcopy(env_id))), {})
    assert env.reset()[0].shape == (5,)
    assert env.step(0)[1] == 7


@pytest.mark.usefixtures("forget")
@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("FlatenObservation", "Did you mean 'FlattenObservation'"),
        ("myenv:Scale", "does not exist. Did you mean 'Scaled'"),
        ("subprocess:Popen", "not a subclass of gymnasium.Wrapper"),
        ("absent:Wrapper", "No module named 'absent'"),
        ("TimeLimit", "missing 1 required"),
        ("{TimeLimit: 50}", "one name with its arguments"),
        ("{TimeLimit: {max_steps: 50}}", "Did you mean 'max_episode_steps'"),
        ("{TransformReward: {func: abs}}", "func is a function"),
        ("ClipAction", "cannot be made"),
    ],
)
def test_a_wrong_wrapper_is_named_with_its_line(entry, message):
    Path("project/e.yaml").write_text(FILE.replace("RecordEpisodeStatistics", entry))
    with pytest.raises(CoagentError, match=f"e.yaml, line 6: .*{message}"):
        Experiment.load("project/e.yaml").make_env()


@pytest.mark.usefixtures("forget")
@pytest.mark.filterwarnings("always::coagent_rllib.errors.CoagentWarning")
@pytest.mark.parametrize(
    ("wrappers", "message"),
    [
        ("[{ReshapeObservation: {shape: [2, 2]}}, NormalizeObservation]", "a saved policy or a resumed run lacks them"),
        ("[{TimeLimit: {max_episode_steps: 900}}]", "cannot lengthen"),
    ],
)
def test_a_wrapper_that_will_disappoint_warns_once(coagent, wrappers, message):
    done = coagent("inspect", "project/e.yaml", "--set", "env=CartPole-v1", "--set", f"wrappers={wrappers}")
    assert done.err.count(message) == 1


@pytest.mark.usefixtures("forget")
def test_a_file_that_an_installed_module_hides_is_named():
    Path("project/json.py").write_text(MODULE)
    with pytest.warns(UserWarning, match="json.py is not used"):
        Experiment.load("project/e.yaml", ["env=json:CartPole-v1"]).make_env()


@pytest.mark.parametrize(("line", "comment"), [(1, "// top"), (2, "// why"), (4, "/* why */"), (5, "//why")])
def test_a_comment_in_json_is_named(tmp_path, line, comment):
    lines = ["", "{", '"env": "a//b",', '"network": "option_critic",', '"seed": 3', "}"]
    file = tmp_path / "e.json"
    file.write_text("\n".join(lines))
    assert Experiment.load(str(file)).env == json.loads(file.read_text())["env"]
    lines[line - 1] += comment
    file.write_text("\n".join(lines))
    with pytest.raises(CoagentError, match=f"line {line}: JSON has no /. comments"):
        Experiment.load(str(file))
