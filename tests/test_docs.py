"""The manual: its examples run, its links lead somewhere, and its reference agrees with the code."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import coagent_envs
import pytest
import ray
import typer

import coagent_rllib
from coagent_rllib import Coagent, Network, architectures, rllib
from coagent_rllib.cli.main import app
from coagent_rllib.experiment.files import experiment, search, stop
from coagent_rllib.experiment.files.catalogue import tuned_configs
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.reader import parse
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.rllib.settings import file_keys
from tests.configs import small

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
# What the pages ask their reader to bring.
YOUR_MODULES = {
    "myrobot": "import gymnasium; gymnasium.register('Arm-v0', 'coagent_envs:Swing'); plan = print",
    "plant": "import coagent_envs; Plant = lambda scenario: coagent_envs.Swing()",
    "planner": "Planner = print",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def pages(wanted=lambda page: True):
    return pytest.mark.parametrize("page", list(filter(wanted, PAGES)), ids=lambda page: page.name)


@pytest.mark.slow
@pytest.mark.usefixtures("local_ray")
@pages(lambda page: blocks(page, "python"))
def test_python_examples_run(page, coagent, monkeypatch):
    """In order and in one namespace. Some begin from the run that the README's command leaves."""
    if re.search("runs/cartpole", "".join(blocks(page, "python"))):
        coagent("train", "cartpole-option-critic", "--out", "runs/cartpole", "--set", "stop.env_steps=4000")
        coagent("export", "runs/cartpole")
    # RLlib's first use of Ray is to put an object, which would start a plain Ray if the tests had not started theirs.
    started, put = [], ray.put
    monkeypatch.setattr(rllib, "start_local_ray", lambda **_: started.append(True))
    monkeypatch.setattr(ray, "put", lambda *given: put(*given) if started else pytest.fail("it starts a plain Ray"))
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(blocks(page, "python"), 1):
        started.clear()
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)


@pages(lambda page: any(re.search("^env:", text, re.MULTILINE) for text in blocks(page, "yaml")))
def test_experiments_load(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, code in YOUR_MODULES.items():
        Path(f"{name}.py").write_text(code)
    for text in blocks(page, "yaml"):
        assert plan(Experiment.read(parse(text, page.name))).settings


@pages()
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            text = file.read_text(encoding="utf-8")
            headings = [re.sub(r"[^\w -]", "", title.lower()) for title in re.findall(r"(?m)^#+ (.*)", text)]
            assert anchor in [title.replace(" ", "-") for title in headings] + re.findall(r"(?m)^::: (.*)", text)


def test_every_metric_is_explained(build):
    results = build(small(use_kl_loss=True, grad_clip=1.0)).train()
    learners = results["learners"]
    keys = {*results["env_runners"], *(key for name in ("act", "_critic", "__all_modules__") for key in learners[name])}
    assert unlisted(keys, "Metrics") == set()


def unlisted(names, heading):
    """Returns the names that this section of the reference lacks."""
    section = REFERENCE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return {name for name in names if not re.search(rf"`(\w+\.)?{re.escape(name)}[`(.]", section)}


LISTS = {
    "Experiment keys": {*experiment._KEYS, *stop.GOALS, *stop._BUDGETS, *search._KINDS},
    "Network keys": {*inspect.signature(Network).parameters, *inspect.signature(Coagent).parameters},
    "Settings": {*file_keys._READERS, *inspect.signature(rllib.CoagentPPOConfig().coagents).parameters},
    "Tuned configs": set(tuned_configs()),
    "Public names": {*coagent_rllib.__all__, *architectures.__all__, *rllib.__all__, *coagent_envs.__all__},
}


@pytest.mark.parametrize("heading", LISTS)
def test_the_reference_lacks_nothing(heading):
    assert unlisted({*LISTS[heading], "no_such_name"}, heading) == {"no_such_name"}


def test_each_command_has_its_flags():
    for name, command in typer.main.get_command(app).commands.items():
        row = re.search(rf"(?m)^\| `{name}` \|([^|]*)", REFERENCE)[1]
        flags = {option.opts[0] for option in command.params if option.opts[0].startswith("--")}
        assert set(re.findall("`(.*?)`", row)) == flags - {"--json"}


def test_each_signature_is_the_codes():
    shown = re.findall(r"(?m)(?:^[-|] |, )`([\w.]+)(\(.*?\))`", REFERENCE.partition("## Public names")[2])
    assert {name for name, _ in shown} > set(architectures.__all__)
    for name, signature in shown:
        function = attrgetter(name)(architectures if name in architectures.__all__ else coagent_rllib)
        own = inspect.signature(function).parameters
        kept = [
            own[key].replace(annotation=own[key].empty) for key in own if key not in ("self", "duration", "team_reward")
        ]
        assert signature == re.sub(r"mappingproxy\((.*})\)", r"\1", str(inspect.Signature(kept))), name


def test_the_manual_stays_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) < 28_000
