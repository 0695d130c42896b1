"""Experiment files as people save them."""

import codecs
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coagent_rllib import CoagentError
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.reader import parse, to_yaml
from coagent_rllib.experiment.files.text import decode
from coagent_rllib.experiment.runs.trainers import plan

CLEAN = """\
env: CartPole-v1  # café
env_config: {max_episode_steps: 100}
network:
  architecture: option_critic
  options: 4
algorithm: ppo
seed: 3
stop: {return: 475, env_steps: 100000}
config:
  lr: 0.002
  num_epochs: 10
  use_kl_loss: false
"""


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides, name="experiment file é.yaml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        experiment = Experiment.load(str(tmp_path / name), overrides)
        return {**experiment.to_data(plan(experiment).settings), "network": experiment.network}

    return load


SAME = {
    "BOM": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows-1252": CLEAN.replace("café", "café … “so”").encode("cp1252"),
    "Shift JIS": CLEAN.replace("café", "表示").encode("shift_jis"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "document marks": f"---\n{CLEAN}...\n",
    "JSON": json.dumps(parse(CLEAN, "").data),
    "JSON with tabs": json.dumps(parse(CLEAN, "").data, indent="\t"),
    "2e-3": CLEAN.replace("0.002", "2e-3"),
    "1e5": CLEAN.replace("100000", "1e5").replace("100}", "1e2}").replace("10\n", "1e1\n"),
    "100_000": CLEAN.replace("100000", "100_000"),
    "leading zero": CLEAN.replace("10\n", "010\n"),
    "quoted": CLEAN.replace("0.002", "'2e-3'")
    .replace("4\n", '"4"\n')
    .replace("100}", "'100'}")
    .replace("475", "'475'"),
    "no for false": CLEAN.replace("false", "no"),
    "PPO": CLEAN.replace("ppo", "PPO"),
    "empty section": CLEAN + "search:\n",
    "a setting that is so anyway": CLEAN + "  framework: torch\n",
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_reads_like_a_clean_file(load, form):
    assert repr(load(SAME[form])) == repr(load(CLEAN))  # which tells 100 from 100.0


def test_empty_sections_are_defaults(load):
    least = "env: CartPole-v1\nnetwork: {architecture: option_critic}\n"
    assert load(least + "config:\nstop: {}\nenv_config: ~\n") == load(least)


@pytest.mark.parametrize("name", ["on", "no", "null", "true", "управляющий", "経理", "7"])
def test_a_coagents_name_stays_text(load, name):
    network = f"{{coagents: {{{name}: {{inputs: [obs], output: 2}}, act: {{inputs: ['{name}']}}}}, action: act}}"
    found = load(f"env: CartPole-v1\nnetwork: {network}\n")["network"]
    assert list(found.coagents) == [name, "act"]


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("algorithm", "algoritm", 6, "Did you mean 'algorithm'"),
        ("num_epochs", "num_epoch", 11, "Did you mean 'num_epochs'"),
        ("options", "optoins", 5, "Did you mean 'options'"),
        ("seed: 3", "seed: 3\nseed: 4", 8, "repeated from line 7"),
        ("  lr: 0.002", "  lr: 0.002\n  lr: 0.1", 11, "repeated from line 10"),
        ("CartPole-v1", "Cartpole-v1", 1, "Did you mean 'CartPole-v1'"),
        ("CartPole-v1", "pettingzoo/not_installed.task", 1, "beside the experiment file"),
        ("max_episode_steps", "steps", 2, "steps"),
        ("100000", "100,000", 8, "comma"),
        ("0.002", "0,002", 10, "lr"),
        ("  lr", "\tlr", 10, "tab"),
        ("  lr: ", "  lr:\xa0", 10, "no-break space"),
        ("10\n", "2.5\n", 11, "whole"),
        ("seed: 3", "seed: !!python/object/apply:os.getpid []", 7, "a file is data"),
        ("use_kl_loss: false", "callbacks_class: os.getpid", 12, "use Python"),
        ("use_kl_loss: false", "use_lstm: true", 12, "under model_config"),
        ("use_kl_loss: false", "enable_rl_module_and_learner: false", 12, "new API stack"),
        ("use_kl_loss: false", "algorithm_config_overrides_per_module: {act: {gamma: 0.5}}", 12, "one γ"),
        ("seed: 3", "format_version: 99", 7, "Upgrade"),
    ],
)
def test_a_mistake_is_given_its_file_line_and_cause(load, old, new, line, cause):
    with pytest.raises(CoagentError, match=rf"experiment file é\.yaml, line {line}: .*{cause}"):
        load(CLEAN.replace(old, new))


def test_a_legacy_code_page_outside_a_comment_is_not_guessed(load):
    with pytest.raises(CoagentError, match=r"line 1: .*Save as UTF-8"):
        load("env: Café-v0\n".encode("cp1252"))


def test_overrides_reach_any_key_and_take_the_blame(load):
    found = load(CLEAN, "config.lr=1e-3", "network.options=2", "stop={episodes: 5}")
    assert (found["config"]["lr"], found["stop"]) == (1e-3, {"episodes": 5})
    assert found["network"].coagents["option"].output.n == 2
    with pytest.raises(CoagentError, match=r"^--set config\.lrr: .*Did you mean 'lr'"):
        load(CLEAN, "config.lrr=1")


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}, *a{n}]\n" for n in range(25))


@pytest.mark.slow
@pytest.mark.parametrize(
    "content",
    ["#" * 2**22, "a: " + "[" * 10_000, BOMB, CLEAN.replace("options: 4", "options: 1e12")],
    ids=["size", "nesting", "aliases", "options"],
)
def test_limits(load, content):
    with pytest.raises(CoagentError, match=r"limit|between|at most"):
        load(content)


WORDS = st.sampled_from(
    [
        *("env", "network", "config", "stop", "search", "space", "seed", "coagents", "action", "inputs", "obs", "lr"),
        *("architecture", "option_critic", "CartPole-v1", "model_config", "optimizer", "critic_model", "config.lr"),
        *("evaluation_config", "algorithm_config_overrides_per_module", "policies_to_train", "grid", "actor_critic"),
    ]
)
DATA = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | WORDS | st.text("ab1:.-_e #'", max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=8,
)
PIECES = st.sampled_from([*(bytes([byte]) for byte in b":-[]{},&*!|>'\"%@`#?\t\n \\\0\xff"), b"<<: ", b"---\n", b"\\u"])
SEEDED = settings(max_examples=400, derandomize=True, deadline=None, database=None)


@pytest.mark.slow
@SEEDED
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 4), PIECES | st.binary(max_size=3)), max_size=4))
def test_damaged_bytes_give_an_experiment_or_our_error(edits):
    content = CLEAN.encode()
    for at, cut, new in edits:
        content = content[:at] + new + content[at + cut :]
    try:
        found = Experiment.read(parse(decode(content), "the file"))
    except CoagentError as error:
        found = error
    assert isinstance(found, Experiment) or str(found).startswith("the file")


KEYS = st.sampled_from(["network", "stop", "search", "config", "env_config", "algorithm", "seed", "search.space"])


@pytest.mark.slow
@SEEDED
@given(KEYS | WORDS.map("config.{}".format), DATA)
def test_any_value_gives_a_plan_or_our_error(key, value):
    try:
        found = plan(Experiment.read(parse(CLEAN, "the file").with_values({key: value})))
    except CoagentError as error:
        found = error
    assert str(found).startswith("the file") if isinstance(found, CoagentError) else "gamma" in found.settings


@pytest.mark.slow
@SEEDED
@given(st.dictionaries(WORDS, DATA))
def test_what_we_write_reads_back(data):
    assert parse(to_yaml(data), "").data == data
