"""The commands that need no training, and bad input to all of them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from coagent_rllib.learning.update import credit

STORED = Path(__file__).parents[1] / "formats" / "v1"


def test_list_names_every_tuned_config(coagent):
    names = coagent("list", "--json").json["tuned_configs"]
    assert names.keys() >= {"cartpole-option-critic", "gridworld-paper"}
    assert all(name in coagent("list").out for name in names)


@pytest.mark.slow
def test_gradcheck_gives_the_exact_return_and_passes(coagent):
    result = coagent("gradcheck", "gridworld-paper", "--episodes", 5000, "--json").json
    assert (result["return"], result["passed"]) == (pytest.approx(-169 / 6), True)
    for key in ("exact", "estimate", "stderr"):
        assert {name: np.shape(t) for name, t in result[key].items()} == {
            "left": (9, 2),
            "right": (9, 2),
            "act": (2, 2, 4),
        }
    assert result["cosine_distance"]["act"] < 0.1


@pytest.mark.slow
@pytest.mark.usefixtures("short_preparation")
def test_gradcheck_exits_1_on_a_wrong_estimator(coagent, monkeypatch):
    command = ("gradcheck", "gridworld-paper", "--set", "config.gamma=0.8", "--random-logits", "--episodes", 5000)
    assert "Passed" in coagent(*command).out
    monkeypatch.setattr(credit, "discounts", lambda moved, gamma: np.where(moved, gamma**3, 1.0))
    assert "FAILED" in coagent(*command, code=1).out


@pytest.mark.slow
@pytest.mark.parametrize(("change", "passed"), [("seed=1", True), ("algorithm=ippo", None)])
@pytest.mark.usefixtures("short_preparation")
def test_an_inconclusive_gradcheck_exits_0_and_claims_no_pass(coagent, change, passed):
    command = ("gradcheck", "gridworld-paper", "--episodes", 20, "--set", "config={gamma: 0.7}", "--set", change)
    out = coagent(*command).out
    assert "Inconclusive" in out
    assert "Passed" not in out
    assert coagent(*command, "--json").json["passed"] is passed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "settings", "episodes"),
    [
        ("FrozenLake-v1", "{desc: [SF, HG], is_slippery: false}", 400),
        ("CliffWalking-v1", "{}", 600),
        ("Taxi-v3", "{}", 1000),
    ],
)
@pytest.mark.usefixtures("short_preparation")
def test_gradcheck_on_gymnasiums_tables(coagent, monkeypatch, env, settings, episodes):
    network = "{architecture: option_critic, options: 2, model: tabular}"
    config = "{gamma: 0.4, critic_model: linear}"
    Path("e.yaml").write_text(f"env: {env}\nenv_config: {settings}\nnetwork: {network}\nconfig: {config}")
    command = ("gradcheck", "e.yaml", "--episodes", episodes, "--json")
    assert coagent(*command).json["passed"]
    weights = credit.discount_weights
    monkeypatch.setattr(credit, "discount_weights", lambda *arguments: -weights(*arguments))
    assert coagent(*command, code=1).json["verdict"] == "failed"


def test_inspect_and_reproduce_write_their_pictures(coagent):
    assert "52" in coagent("inspect", "gridworld-paper", "--out", "seen").out
    coagent("reproduce", "option-critic", "--out", "seen")
    assert len(list(Path("seen").glob("*.png"))) == 2


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("train gridworld-papr", "Did you mean 'gridworld-paper'"),
        ("train empty", "env"),
        ("train binary", "binary, line"),
        ("train .", "no file"),
        ("train " + "x" * 5000, "no file"),
        ("train gridworld-paper --set config.lr", "KEY=VALUE"),
        ("train gridworld-paper --set env.x=1", "cannot be set"),
        ("train gridworld-paper --seed -1", "--seed"),
        ("train gridworld-paper --seed one", "--seed"),
        ("train gridworld-paper --out empty", "is a file"),
        ("train gridworld-paper --out empty/run", "empty"),
        ("train gridworld-paper --resume", "no earlier"),
        ("train gridworld-paper --resume --overwrite", "one of them"),
        ("train gridworld-paper --set env=CartPole-v1", "tabular"),
        ("train gridworld-paper --set algorithm=pg", "Use PPO"),
        ("gradcheck cartpole-option-critic", "P"),
        ("gradcheck gridworld-paper --episodes 0", "--episodes"),
        ("evaluate nowhere", "holds no policy"),
        ("evaluate empty", "an experiment needs 'env'"),
        ("evaluate .", "holds no policy"),
        ("export .", "holds no policy"),
        ("inspect gridworld-paper --episodes 3", "trained run"),
        ("reproduce gradeint", "Did you mean 'gradient'"),
        ("tune gridworld-paper", "search"),
        ("compare gridworld-paper --baselines ipo", "Did you mean 'ippo'"),
        ("compare gridworld-paper --baselines cartpole-pg", "do not compare"),
        ("compare gridworld-paper --baselines flat flat", "two arms"),
        ("compare gridworld-paper --baselines flat --out .", "not a comparison's"),
        ("trian", "train"),
    ],
    ids=lambda text: text[:50],
)
def test_bad_input_exits_2_with_its_cause(coagent, command, cause):
    Path("empty").touch()
    Path("binary").write_bytes(bytes(range(256)))
    done = coagent(*command.split(), code=2)
    assert cause in done.err
    assert not done.out


@pytest.mark.parametrize(
    ("file", "damage", "cause"),
    [
        ("weights.safetensors", lambda content: content[:-10], "cut short"),
        ("weights.safetensors", lambda content: b"", "cut short"),
        ("policy.json", lambda content: content[:100], "cut short"),
        ("policy.json", lambda content: content.replace(b'"format_version": 1', b'"format_version": 9'), "Upgrade"),
        (
            "policy.json",
            lambda content: content.replace(b'"option"', b'"other"').replace(b"option@", b"other@"),
            "option",
        ),
    ],
)
def test_a_damaged_or_newer_policy_is_named(coagent, file, damage, cause):
    shutil.copytree(STORED / "run" / "policy", "policy")
    Path("policy", file).write_bytes(damage(Path("policy", file).read_bytes()))
    assert cause in coagent("evaluate", "policy", code=2).err
