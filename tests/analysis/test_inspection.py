"""`inspect_network` and `inspect_policy`, on networks whose behaviour is known."""

import io
import json
import re
import warnings
from itertools import pairwise
from pathlib import Path

import coagent_envs
import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from matplotlib.figure import Figure
from PIL import Image
from rich.console import Console
from scipy.special import softmax

from coagent_rllib import CoagentError, CoagentPolicy, Network, architectures
from coagent_rllib.analysis.inspection import inspect_network, inspect_policy
from coagent_rllib.analysis.inspection.canvas import label
from coagent_rllib.analysis.inspection.layout import ACTION, Layout
from coagent_rllib.cli.inspection import show
from coagent_rllib.learning.models import ModelOptions, build_models
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.policy.connectors import Connectors
from coagent_rllib.policy.filters import Filters
from tests.networks import with_tables

SURE = 30  # a logit that leaves no doubt


class Line(gym.Env):
    """Counts its steps modulo 4, and pays 1 for each. Without `length` it never ends."""

    observation_space, action_space = Discrete(4), Discrete(2)

    def __init__(self, length=None):
        self.length = length

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        return self.steps % 4, 1, self.steps == self.length, False, {}


@pytest.fixture
def undrawn(monkeypatch):
    """Skips rendering, which takes most of the time, where only numbers are tested."""
    monkeypatch.setattr(Figure, "savefig", lambda *args, **kwargs: None)


def policy_of(network, env):
    wiring = Wiring(network, env.observation_space, env.action_space)
    return CoagentPolicy(wiring, build_models(wiring))


def inspect(network, env, out, episodes=2, seed=0):
    report = inspect_policy(policy_of(network, env), env, out, episodes=episodes, seed=seed)
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    return report


def printed(report):
    console = Console(file=io.StringIO(), width=200)
    show(report, console)
    return console.file.getvalue()


def assert_pictures(report, *names):
    assert [Path(file).stem for file in report["files"]] == list(names)
    for file in report["files"]:
        with Image.open(file) as image:
            assert max(image.size) < 2000
            assert np.asarray(image.convert("L")).std() > 5


def managed(manager, substeps=1):
    coagents = {"manager": {"inputs": ["obs"], "output": 2, **manager}, "act": {"inputs": ["manager"]}}
    return Network(coagents, "act", substeps=substeps)


def test_the_table_gives_spaces_rules_and_parameters(tmp_path):
    twin = {"inputs": ["angle", "bits"], "policy": "arm", "model": "linear", "execute": {"every": 4, "offset": 1}}
    coagents = {
        "gate": {"inputs": ["left@prev"], "output": 3, "model": "tabular", "execute": 0.25},
        "bits": {"inputs": ["obs"], "output": 2, "units": 5, "execute": {"when": "gate", "equals": 2}},
        "left": twin,
        "right": twin,
    }
    network = Network(coagents, ["left", "right"], {"angle": {"indices": [2, 3]}})
    report = inspect_network(Wiring(network, Box(-1, 1, (4,)), MultiDiscrete([3, 3])), ModelOptions((8,)), tmp_path)
    rows = {row["name"]: row for row in report["coagents"]}
    gate, bits, arm = 3 * 3, 5 * (5 * 8 + 9), 8 * 3
    assert [row["parameters"] for row in rows.values()] == [gate, bits, arm, arm]
    assert report["parameters"] == gate + bits + arm
    assert [row["execute"] for row in rows.values()][:3] == ["probability 0.25", "when gate = 2", "every 4, offset 1"]
    assert rows["left"]["inputs"] == {"angle": "Box(2)", "bits": "5 × Discrete(2)"}
    assert (rows["left"]["policy"], rows["left"]["acts"], rows["bits"]["units"]) == ("arm", True, 5)
    assert "linear, policy arm" in printed(report)
    assert_pictures(report, "network")


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_the_layout_has_every_arrow_and_no_overlap(depth):
    network = architectures.hierarchical_option_critic([2] * depth)
    layout = Layout(Wiring(network, Discrete(3), Discrete(2)))
    expected = {("act", ACTION, "action")}
    for name, coagent in network.coagents.items():
        expected |= {(source, name, "prev" if "@" in source else "input") for source in coagent.inputs}
        expected |= {(coagent.execute.when, name, "when")} if hasattr(coagent.execute, "when") else set()
    assert {(link.start.name, link.end.name, link.kind) for link in layout.links if not link.end.lane} == expected
    assert all(link.end.row == link.start.row + 1 for link in layout.links)
    x = layout.place(dict.fromkeys(layout.members, 1.5))
    for left, right in pairwise(sorted(x, key=lambda slot: (slot.row, x[slot]))):
        assert left.row < right.row or x[right] - x[left] > 0.75 * ((not left.lane) + (not right.lane))


@pytest.mark.parametrize("shape", ["chain", "row"])
def test_a_thousand_coagents_are_abridged(shape, tmp_path):
    chain = {f"c{i}": {"inputs": [f"c{i - 1}" if i else "obs"], "output": 2, "model": "linear"} for i in range(1000)}
    if shape == "chain":
        wiring = Wiring(Network(chain, "c999"), Discrete(3), Discrete(2))
    else:
        wiring = Wiring(architectures.factored_actions(1000, model="linear"), Discrete(3), MultiBinary(1000))
    members = Layout(wiring).members
    assert len(members) < 12
    assert sorted(name for names in members.values() for name in names) == sorted([*wiring.nodes, "obs", ACTION])
    report = inspect_network(wiring, ModelOptions(), tmp_path)
    assert len(report["coagents"]) == 1000
    assert "960 more coagents" in printed(report)
    assert_pictures(report, "network")


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("substeps", [1, 3])
def test_executions_and_changes_are_counted_apart_in_env_steps(substeps, tmp_path):
    """The manager executes on every env step, and holds 0, 0, 0, 1 in turn."""
    table = {"kind": "tabular", "logits": SURE * np.eye(2)[[0, 0, 0, 1]]}
    report = inspect(managed({"execute": {"every": substeps}, "model": table}, substeps), Line(12), tmp_path)
    assert report["outputs"]["manager"] == {
        "execution_rate": pytest.approx(1 / substeps),
        "steps_between_executions": 1,
        "steps_until_change": 2,
        "usage": {"0": 0.75, "1": 0.25},
    }
    assert (report["returns"], report["lengths"], report["warnings"], report["notes"]) == ([12, 12], [12, 12], [], [])


@pytest.mark.usefixtures("undrawn")
def test_a_population_is_pooled(tmp_path):
    units, steps, rate = 50, 200, 0.2
    report = inspect(managed({"execute": rate, "units": units, "model": "tabular"}), Line(steps), tmp_path, episodes=1)
    found = report["outputs"]["manager"]
    # A stretch begins on the first step, and then with each execution. Half of those change the output.
    for key, chance in {"steps_between_executions": rate, "steps_until_change": rate / 2}.items():
        error = np.sqrt((steps - 1) * chance * (1 - chance) / units)
        assert steps / found[key] == pytest.approx(1 + (steps - 1) * chance, abs=4 * error)


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("stop", "favour", "expected"),
    [(0, 0, []), (0, SURE, ["it holds 1 on 100%"]), (SURE, 0, ["chooses again on 100%"]), (-SURE, 0, [])],
)
def test_collapse_is_judged_by_structure(stop, favour, expected, tmp_path):
    """`a` is constant as well, but it is a trigger and no option."""
    coagents = {
        "a": {"output": 2, "model": {"kind": "tabular", "logits": [0, stop]}},
        "b": {"output": 2, "execute": {"when": "a"}, "model": {"kind": "tabular", "logits": [0, favour]}},
        "c": {"inputs": ["b"], "execute": 0.5, "model": {"kind": "tabular", "logits": [[SURE, 0]] * 2}, "initial": 0},
    }
    coagents["b"]["execute_first"] = True
    report = inspect(Network(coagents, "c"), Line(8), tmp_path, episodes=30)
    assert len(report["warnings"]) == len(expected)
    for warning, words in zip(report["warnings"], expected, strict=True):
        assert warning.startswith("coagent 'b' has collapsed")
        assert words in warning
        assert words in printed(report)


@pytest.mark.usefixtures("undrawn")
def test_an_endless_episode_is_cut(tmp_path):
    report = inspect(managed({"execute": 0.0}), Line(), tmp_path, episodes=1)
    assert report["lengths"] == [2000]
    assert report["outputs"]["manager"]["execution_rate"] == 0
    assert "1 of 1 episodes had not ended after 2,000 env steps" in printed(report)


@pytest.mark.slow
def test_the_maps_hold_each_options_policy_and_terminations(tmp_path):
    """The names are scrambled, so that only the structure can tell which coagent does what."""
    names = {"terminate2": "act", "terminate1": "p", "option1": "q", "option2": "terminate", "act": "option"}
    text = json.dumps(architectures.hierarchical_option_critic((2, 3), model="tabular").to_dict())
    data = json.loads(re.sub(r"(terminate\d|option\d|act)\b", lambda match: names[match[0]], text))
    env, rng = coagent_envs.Gridworld(rows=2, columns=3), np.random.default_rng(0)
    blueprints = Wiring(Network.from_dict(data), env.observation_space, env.action_space).blueprints
    tables = {name: rng.normal(size=blueprint.table_shape) for name, blueprint in blueprints.items()}
    report = inspect(with_tables(Network.from_dict(data), tables), env, tmp_path)
    probabilities = {old: softmax(tables[new], -1) for old, new in names.items()}
    assert [tuple(option["held"].values()) for option in report["options"]] == list(np.ndindex(2, 3))
    assert sum(option["share"] for option in report["options"]) == pytest.approx(1)
    for option in report["options"]:
        high, low = option["held"]["q"], option["held"]["terminate"]
        lower = probabilities["terminate2"][:, high, low, 1]
        np.testing.assert_allclose(option["policy"], probabilities["act"][:, high, low], atol=1e-6)
        np.testing.assert_allclose(option["termination"]["terminate"], lower, atol=1e-6)
        np.testing.assert_allclose(
            option["termination"]["q"], lower * probabilities["terminate1"][:, high, 1], atol=1e-6
        )
    assert_pictures(report, "network", "timeline", "outputs", "options")


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("network", "count"),
    [(Network({"act": {"inputs": ["obs"]}}, "act"), 1), (architectures.multi_rate([1], goals=40), 12)],
)
def test_a_flat_policy_has_one_map_and_many_options_have_twelve(network, count, tmp_path):
    report = inspect(network, coagent_envs.Gridworld(), tmp_path, episodes=5)
    assert [option["termination"] for option in report["options"]] == [{}] * count


@pytest.mark.usefixtures("undrawn")
def test_a_missing_map_is_explained(tmp_path):
    report = inspect(architectures.stochastic_mlp([3]), coagent_envs.Gridworld(), tmp_path)
    assert "options" not in report
    assert "'layer1', which is not a single Discrete output" in report["notes"][0]


@pytest.mark.slow
def test_every_kind_of_output_is_drawn_under_any_name_in_silence(tmp_path, caplog):
    key = r"$\frac$ [/red]"
    coagents = {
        "管理者": {"inputs": ["角度"], "output": Box(1, 2, (2,)), "execute": 0.0, "initial": [1.5, 2]},
        "мозг": {"inputs": ["管理者"], "output": Discrete(2, start=-1), "units": 40, "execute": 0.3},
        "मीटर": {"output": Box(-1, 1, (6,)), "execute": lambda inputs, step: 0.5},
        "مدير": {"output": MultiDiscrete([2, 3]), "model": {"kind": "tabular", "logits": [0, SURE, 0, 0, SURE]}},
        "act": {"inputs": ["obs", "мозг"]},
    }
    env = gym.wrappers.TransformObservation(Line(6), lambda state: {key: state}, Dict({key: Discrete(4)}))
    with warnings.catch_warnings(action="error"), matplotlib.rc_context({"text.usetex": True}):
        report = inspect(Network(coagents, "act", {"角度": {"key": key}}), env, tmp_path / "[red]")
    assert not caplog.records
    assert (report["outputs"]["管理者"]["mean"], report["outputs"]["管理者"]["std"]) == ([1.5, 2], [0, 0])
    assert report["outputs"]["مدير"]["usage"] == {"[0]=0": 0, "[0]=1": 1, "[1]=0": 0, "[1]=1": 0, "[1]=2": 1}
    assert list(report["outputs"]["мозг"]["usage"]) == ["-1", "0"]
    assert all(text in printed(report) for text in (key, "[red]", "管理者"))
    assert_pictures(report, "network", "timeline", "outputs")


def test_a_team_is_shown_with_its_signals(tmp_path):
    env = coagent_envs.Dispatch(machines=2, shift=30)
    report = inspect(architectures.team(env.machines, masks=True, duration={"info": "elapsed"}), env, tmp_path)
    row = report["coagents"][1]
    assert (row["flag"], row["mask"]) == ("info['machine_1']['acts']", "info['machine_1']['action_mask']")
    assert all(text in printed(report) for text in (f"flag {row['flag']}", row["mask"], "lasts info['elapsed']"))
    assert max(report["lengths"]) < 30 <= min(report["elapsed"])
    assert 0 < report["outputs"]["machine_1"]["execution_rate"] < 1
    assert_pictures(report, "network", "timeline", "outputs")


@pytest.mark.usefixtures("undrawn")
def test_signals_in_the_observation_are_read_before_it_is_flattened(tmp_path):
    env = gym.wrappers.TransformObservation(Line(8), lambda state: {"count": state}, Dict(count=Discrete(4)))
    count = {"key": "count"}
    network = Network({"act": {"inputs": ["obs"], "execute": {"flag": count}}}, "act", duration=count)
    wiring = Wiring(network, Box(0, 1, (4,)), env.action_space)
    connectors = Connectors(env.observation_space, filters=Filters(flatten=True))
    report = inspect_policy(
        CoagentPolicy(wiring, build_models(wiring), None, connectors), env, tmp_path, episodes=1, seed=0
    )
    assert (report["outputs"]["act"]["execution_rate"], report["elapsed"]) == (0.75, [12])


@pytest.mark.usefixtures("undrawn")
def test_maps_come_before_any_mask_and_a_flag_is_no_collapse(tmp_path):
    class Signalling(gym.Wrapper):
        def reset(self, **arguments):
            return self.env.reset(**arguments)[0], {"due": True, "legal": [0, 1, 0, 1]}

        def step(self, action):
            return *self.env.step(action)[:4], {"due": True, "legal": [0, 1, 0, 1]}

    manager = {"output": 2, "execute": {"flag": {"info": "due"}}, "model": "tabular"}
    act = {"inputs": ["manager"], "mask": {"info": "legal"}, "model": "tabular"}
    report = inspect(
        Network({"manager": manager, "act": act}, "act"), Signalling(coagent_envs.Gridworld()), tmp_path, 5
    )
    np.testing.assert_allclose([option["policy"] for option in report["options"]], 0.25, atol=1e-6)
    assert [share > 0 for share in report["outputs"]["act"]["usage"].values()] == [False, True, False, True]
    assert report["warnings"] == []


def test_a_character_without_a_font_is_spelled():
    assert label("é\U0010fffd") == "é\\U0010fffd"


@pytest.mark.usefixtures("undrawn")
def test_the_seed_fixes_the_report(tmp_path):
    env = gym.make("CartPole-v1")
    policy = policy_of(architectures.option_critic(), env)
    first, again, other = (inspect_policy(policy, env, tmp_path, episodes=3, seed=seed) for seed in (0, 0, 1))
    assert first == again != other


def test_bad_arguments_are_refused(tmp_path):
    policy = policy_of(managed({}), Line())
    with pytest.raises(CoagentError, match="episodes must be a whole number of at least 1"):
        inspect_policy(policy, Line(), tmp_path, episodes=0, seed=0)
    with pytest.raises(CoagentError, match=r"observation_space is Discrete\(9\), but the policy was made for"):
        inspect_policy(policy, coagent_envs.Gridworld(), tmp_path, episodes=1, seed=0)
    (tmp_path / "file").touch()
    with pytest.raises(CoagentError, match="cannot be written"):
        inspect_network(policy.wiring, ModelOptions(), tmp_path / "file")
