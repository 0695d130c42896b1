"""The baselines of `compare` that learn nothing or answer late, and what its report says of every arm."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from gymnasium.spaces import Discrete
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from pettingzoo import ParallelEnv

from coagent_rllib.analysis.curves import draw_comparison
from coagent_rllib.experiment.files.experiment import Experiment
from tests.configs import toy

FLAT = {"coagents": {"act": {"inputs": ["obs"]}}, "action": "act"}
SMALL = {"train_batch_size_per_learner": 16, "num_envs_per_env_runner": 2, "num_epochs": 1}


def write(name="study.json", **data):
    usual = {"env": toy("Match"), "network": FLAT, "config": SMALL, "stop": {"env_steps": 16}}
    Path(name).write_text(json.dumps(usual | data))
    return name


@pytest.fixture
def compare(coagent):
    def compare(file, *baselines, episodes=2, code=0):
        command = "compare", file, "--seeds", 1, "--episodes", episodes, "--out", "out", "--json", "--baselines"
        return coagent(*command, *baselines, code=code)

    return compare


def rows(file):
    with Path(file).open() as lines:
        return list(csv.DictReader(lines))


def test_a_script_beside_the_file_and_random_actions_are_judged_without_training(compare):
    """Match pays 1 for repeating the observation, and else -1."""
    Path("rules.py").write_text("def echo(observation): return observation\ndef wrong(seen, info): return 1 - seen\n")
    arms = compare(write(), "random", "rules:echo", "rules:wrong", episodes=400).json["arms"]
    assert arms["rules:echo"]["returns"] == arms["rules:echo"]["lengths"] == [-arms["rules:wrong"]["returns"][0]]
    assert abs(arms["random"]["returns"][0]) < 4 * (4 / 400) ** 0.5
    assert (arms["random"]["seconds"]["estimate"], arms["random"]["trials"]) == (0, 0)
    assert [folder.name for folder in Path("out/arms").iterdir()] == ["study"]
    assert {row["arm"] for row in rows("out/evaluation.csv")} == set(arms)
    assert {row["arm"] for row in rows("out/raw.csv")} == {"study"}


@pytest.mark.slow
@pytest.mark.parametrize("action", ["discrete", "multi_discrete", "multi_binary", "box", "mixed"])
def test_random_actions_are_even_over_any_space(compare, action):
    """Spaces refuses what lies outside its action space, and pays half of all even guesses."""
    file = write(env=toy("Spaces"), env_config={"action": action})
    assert compare(file, "random", episodes=400).json["arms"]["random"]["returns"] == [pytest.approx(0.5, abs=0.1)]


def test_random_actions_obey_masks(compare):
    """Strict refuses an illegal action, for which Taxi charges 10."""
    file = write(env=toy("Strict"), network=FLAT | {"action_mask": True})
    assert compare(file, "random", episodes=8).json["arms"]["random"]["returns"][0] >= -20


@pytest.mark.slow
def test_a_script_for_a_team_runs_in_the_envs_own_process(compare):
    Path("crew.py").write_text("def wait(observation): return dict.fromkeys(observation, 0)\n")
    network = {"architecture": "team", "duration": {"info": "elapsed"}}
    config = SMALL | {"gym_env_vectorize_mode": "async"}
    file = write(env="coagent_envs/Dispatch-v0", env_config={"shift": 5}, network=network, config=config)
    arm = compare(file, "crew:wait").json["arms"]["crew:wait"]
    assert (arm["returns"], arm["lengths"], arm["final_decisions"]["estimate"]) == ([0], [5], 15)


@pytest.mark.parametrize(
    ("name", "source", "words", "code"),
    [
        ("absent:act", None, "absent", 2),
        ("typo:atc", "def act(observation): return 0", "Did you mean 'act'", 2),
        ("three:act", "def act(a, b, c): return 0", "def act(observation, info)", 2),
        ("raises:act", "def act(observation): return 1 // 0", "raises:act raised ZeroDivisionError", 1),
        ("outside:act", "def act(observation): return 2", "not an action of Discrete(2)", 1),
    ],
)
def test_a_bad_script_is_named_before_anything_trains(compare, name, source, words, code):
    if source:
        Path(f"{name.partition(':')[0]}.py").write_text(source)
    assert words in compare(write(), name, code=code).err
    assert not list(Path().glob("out/arms/*"))


def test_an_experiment_that_had_a_new_baselines_name_keeps_it(compare):
    assert compare(write(), write("random")).json["arms"]["random"]["seconds"]["estimate"] > 0


LATE = {
    "coagents": {
        "hint": {"inputs": ["obs"], "output": 2, "latency": 1},
        "plan": {"inputs": ["obs"], "output": 2, "latency": {"low": 2, "high": 4}, "concurrency": 2},
        "act": {"inputs": ["plan", "hint"]},
    },
    "action": "act",
    "substeps": 2,
}


def test_the_late_flat_policy_takes_as_long_as_the_slowest_coagent(compare):
    done = compare(write(network=LATE), "flat-latency")
    network = Experiment.load("out/arms/flat-latency/seed-0").network
    (policy,) = network.coagents.values()
    assert (policy.latency.low, policy.latency.high, policy.concurrency, network.substeps) == (2, 4, 2, 2)
    assert policy.inputs == ("obs", "policy@prev")
    assert "no latency" not in done.err
    assert "no coagent of study has a latency" in compare(write(), "flat-latency", code=2).err


@pytest.mark.slow
def test_every_warning_of_the_console_is_in_the_report_and_stays_there(compare, monkeypatch):
    monkeypatch.setattr("coagent_rllib.engine.evaluation.ENDLESS", 2)
    search = {"space": {"config.lr": [1e-4, 1e-3]}}
    file = write(network=LATE, config=SMALL | {"max_kl": 0.1}, search=search)
    first, again = compare(file, "flat", "ippo"), compare(file, "flat", "ippo")
    shown = {line.removeprefix("warning: ") for line in first.err.splitlines() if line.startswith("warning: ")}
    assert shown == set(first.json["warnings"]) == set(again.json["warnings"])
    for words in ("with no latency", "does not get these settings", "edge of those tried", "are cut after"):
        assert any(words in warning for warning in shown)
    report = Path("out/results.md").read_text().replace("\\", "")
    assert all(f"- {warning}\n" in report for warning in shown)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("baseline", "lacked"),
    [
        ("flat", {"network.options": [2, 3]}),
        ("flat", {"config.credit": ["sampled", "hindsight"]}),
        ("ippo", {"network.model": ["linear", "mlp"]}),
        ("ippo", {"config.max_kl": [0.1]}),
    ],
    ids=str,
)
def test_no_arm_is_tuned_over_a_setting_that_it_lacks(compare, baseline, lacked):
    file = write(network={"architecture": "option_critic"}, search={"space": lacked | {"config.lr": [1e-4, 1e-3]}})
    ours, theirs = compare(file, baseline).json["arms"].values()
    assert (list(ours["chosen"]), list(theirs["chosen"])) == ([*lacked, "config.lr"], ["config.lr"])
    assert theirs["trials"] == len(list(Path("out/arms", baseline).glob("trial-*"))) == 2


@pytest.mark.slow
def test_an_arm_that_lacks_the_whole_search_trains_no_trial(compare):
    file = write(network={"architecture": "option_critic"}, search={"space": {"network.options": [2, 3]}})
    arms = compare(file, "repeat", "flat").json["arms"]
    assert (arms["flat"]["chosen"], arms["flat"]["trials"]) == ({}, 0)
    assert (list(arms["repeat"]["chosen"]), arms["repeat"]["trials"]) == (["repeat"], 4)
    assert not list(Path("out/arms/flat").glob("trial-*"))


class Pair(ParallelEnv):
    """For two steps, it pays `rich` 3 and `poor` 1."""

    possible_agents, metadata, space = ("rich", "poor"), {}, Discrete(2)

    def observation_space(self, agent):
        return self.space

    action_space = observation_space

    def reset(self, seed=None, options=None):
        self.agents, self.t = list(self.possible_agents), 0
        return dict.fromkeys(self.agents, 0), {agent: {} for agent in self.agents}

    def step(self, actions):
        self.t += 1
        ends, agents = dict.fromkeys(self.agents, self.t == 2), self.agents
        self.agents = [] if self.t == 2 else agents
        infos = {agent: {} for agent in agents}
        return dict.fromkeys(agents, 0), {"rich": 3, "poor": 1}, ends, dict.fromkeys(agents, False), infos


parallel_env = Pair


@pytest.mark.slow
def test_each_agents_return_is_in_every_log_and_a_stock_policy_is_saved(compare, coagent):
    team = {"env": "pettingzoo/tests.cli.test_baselines", "network": {"architecture": "team", "model": "linear"}}
    online = write("online.json", **team, algorithm="actor_critic", config={})
    done = compare(write(**team), "mappo-timed", "ippo-async", online, "random")
    for name, arm in done.json["arms"].items():
        assert arm["agent_returns"] == {"rich": 6, "poor": 2}
        if name != "random":
            last = rows(run := f"out/arms/{name}/seed-0/progress.csv")[-1]
            assert (float(last["agent_return/rich"]), float(last["agent_return/poor"])) == (6, 2)
            assert b"agent_return/rich" in next(Path(run).parent.glob("events.*")).read_bytes()
    assert {row["agent_return/rich"] for row in rows("out/evaluation.csv")} == {"6"}
    assert "| rich | 6 | 6 | 6 | 6 | 6 |" in Path("out/results.md").read_text()
    stock = "out/arms/mappo-timed/seed-0"
    assert coagent("evaluate", stock, "--episodes", 2, "--json").json["agent_returns"] == {"rich": 6, "poor": 2}
    coagent("export", stock, "--out", "stock.onnx")


@pytest.mark.curves
def test_the_plots_are_also_svg_and_say_what_their_bands_are(compare):
    compare(write(), "random")
    assert "Bands: from the lowest seed to the highest" in Path("out/curves.svg").read_text()
    assert "A point for each seed" in Path("out/decisions.svg").read_text()


@pytest.mark.parametrize(("first", "last"), [(2.0, 2.6), (0.2, 2.1), (0.01, 900), (1500, 14_000)])
def test_the_labels_of_the_time_axis_do_not_overlap(tmp_path, monkeypatch, first, last):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, file, **_: (figures.append(figure), file.touch()))
    curve = {"env_steps": np.arange(3.0), "seconds": np.array([0, first, last]), "return": np.arange(3.0)}
    draw_comparison({"ours": [curve]}, "ours", "return", True, tmp_path / "curves.png")
    (canvas := FigureCanvasAgg(figures[0])).draw()
    axes = figures[0].axes[1]
    low, high = axes.get_xlim()
    shown = [t for t in axes.get_xticklabels(which="both") if t.get_text() and low <= t.get_position()[0] <= high]
    boxes = [label.get_window_extent(canvas.get_renderer()) for label in shown]
    assert len(boxes) >= 2
    assert not any(one.overlaps(other) for number, one in enumerate(boxes) for other in boxes[:number])


def test_a_stock_baseline_says_what_it_cannot_follow(coagent):
    config = (
        "{train_batch_size_per_learner: 64, clip_param: [[0, 0.2], [99, 0]], model_config: {head_fcnet_hiddens: [4]}}"
    )
    settings = ["algorithm=ippo", "stop={env_steps: 1}", f"config={config}"]
    said = " ".join(coagent("train", "gridworld-paper", *(f"--set={setting}" for setting in settings)).err.split())
    assert "no schedule for clip_param" in said
    assert "do not get head_fcnet_hiddens" in said
