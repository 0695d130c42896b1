"""No command removes or rewrites a file that it did not write."""

import shutil
from pathlib import Path

import pytest
from tensorboardX import SummaryWriter

from coagent_rllib.analysis.reproduce.result import Result, panels

FILE = """# unit conversions: none
env: coagent_envs/Gridworld-v0
network: {coagents: {act: {inputs: [obs], model: tabular}}, action: act}
algorithm: actor_critic
stop: {env_steps: 1}
"""


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def mine(*names, content=b"mine, about coagent-rllib"):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)
    return {Path(name): content for name in names}


def are_kept(files):
    return {file: file.read_bytes() for file in files if file.exists()} == files


@pytest.fixture
def run(coagent):
    Path("e.yaml").write_text(FILE)
    coagent("train", "e.yaml", "--out", "run")
    return Path("run")


@pytest.mark.parametrize("flag", ["--overwrite", "--resume"])
@pytest.mark.parametrize(
    ("experiment", "names"),
    [
        ("own", ["policy/notes.txt"]),
        ("edited copy", []),
        ("copy", ["result.json"]),
        ("copy", ["policy/weights.safetensors"]),
        ("copy", ["checkpoint/state.pkl", "progress.csv"]),
        ("copy", [".lock"]),
    ],
)
def test_a_folder_that_is_no_run_is_left_alone(coagent, run, flag, experiment, names):
    copied = (run / "experiment.yaml").read_text()
    text = {"own": FILE, "copy": copied, "edited copy": f"# my notes\n{copied}"}[experiment]
    files = mine("mine/experiment.yaml", content=text.encode()) | mine(*(f"mine/{name}" for name in names))
    assert "new or empty folder" in coagent("train", "e.yaml", "--out", "mine", flag, code=2).err
    assert are_kept(files)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["actor_critic", "ppo"])
@pytest.mark.parametrize("flag", ["--overwrite", "--resume"])
def test_a_users_files_inside_a_run_outlast_its_saves(coagent, flag, algorithm):
    Path("e.yaml").write_text(FILE.replace("actor_critic", algorithm))
    coagent("train", "e.yaml", "--out", "run")
    ours = {file for file in contents("run") if "tfevents" not in file.name}
    names = ("notes.txt", "policy/notes.txt", "checkpoint/notes.txt", "checkpoint/policy/a/b", "result.json.partial")
    files = mine(*(f"run/{name}" for name in names))
    with SummaryWriter("run", filename_suffix=".mine") as board:
        board.add_scalar("my score", 1, 1)
    files |= {file: file.read_bytes() for file in Path("run").glob("*.mine")}
    found = coagent("train", "e.yaml", "--out", "run", flag, "--set", "stop.env_steps=2100", "--json").json
    assert found["env_steps"] >= 2100
    assert are_kept(files)
    assert {file for file in contents("run") if "tfevents" not in file.name} - files.keys() == ours


@pytest.mark.parametrize("lost", ["checkpoint", "all but the experiment"])
def test_a_run_without_its_checkpoint_is_still_one(coagent, run, lost):
    for entry in run.iterdir():
        if entry.name == lost or (lost != "checkpoint" and entry.name != "experiment.yaml"):
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
    coagent("train", "e.yaml", "--out", run, "--overwrite")
    assert len(list(run.glob("events.*"))) == 1


def test_a_folder_of_robot_arms_is_no_comparison(coagent):
    Path("e.yaml").write_text(FILE)
    files = mine("mine/arms/left/notes.txt", "mine/results.md")
    assert "not a comparison's" in coagent("compare", "e.yaml", "--baselines", "random", "--out", "mine", code=2).err
    assert are_kept(files)


@pytest.mark.parametrize(
    ("command", "file"),
    [
        ("export run --out run/policy/policy.json", "run/policy/policy.json"),
        ("export run", "run/policy.onnx"),
        ("evaluate run --episodes 1 --video cat.gif", "cat.gif"),
        ("inspect e.yaml --out .", "network.png"),
    ],
)
def test_a_picture_or_a_model_replaces_only_an_earlier_one_of_ours(coagent, run, command, file):
    files = {Path(file): Path(file).read_bytes()} if Path(file).exists() else mine(file)
    for _ in range(2):
        assert f"{file} may be a file of yours" in coagent(*command.split()).err
    assert are_kept(files)
    assert sorted(Path(file).parent.glob(f"{Path(file).stem}-*")) == [Path(file).with_stem(f"{Path(file).stem}-2")]


def test_so_do_a_figure_and_its_table(tmp_path):

    result = Result({}, {"step": [1], "return": [2]}, panels()[0])
    files = mine(tmp_path / "curve.csv", tmp_path / "curve.png")
    with pytest.warns(UserWarning, match="may be a file of yours"):
        assert [path.name for path in result.write(tmp_path, "curve")] == ["curve-2.png", "curve-2.csv"]
    assert result.write(tmp_path, "other") == result.write(tmp_path, "other")
    assert are_kept(files)
