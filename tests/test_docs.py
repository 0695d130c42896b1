"""The README and docs/: every Python example runs, every experiment loads, and every link leads somewhere."""

import re
from pathlib import Path

import pytest
import ray

from coagent_rllib import rllib
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.reader import parse
from coagent_rllib.experiment.runs.trainers import plan
from tests.configs import small

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def pages(wanted=lambda page: True):
    return pytest.mark.parametrize("page", list(filter(wanted, PAGES)), ids=lambda page: page.name)


@pytest.mark.slow
@pytest.mark.usefixtures("local_ray")
@pages(lambda page: blocks(page, "python"))
def test_python_examples_run(page, coagent, monkeypatch):
    """In order and in one namespace. Some begin from the run that the README's command leaves."""
    if re.search(r"runs/cartpole|policy\.onnx", "".join(blocks(page, "python"))):
        coagent("train", "cartpole-option-critic", "--out", "runs/cartpole", "--set", "stop.env_steps=4000")
        coagent("export", "runs/cartpole", "--out", "policy.onnx")
    # RLlib's first use of Ray is to put an object, which would start a plain Ray if the tests had not started theirs.
    started, put = [], ray.put
    monkeypatch.setattr(rllib, "start_local_ray", lambda **_: started.append(True))
    monkeypatch.setattr(ray, "put", lambda *given: put(*given) if started else pytest.fail("it starts a plain Ray"))
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(blocks(page, "python"), 1):
        started.clear()
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)


@pages(lambda page: any(re.search("^env:", text, re.MULTILINE) for text in blocks(page, "yaml")))
def test_experiments_load(page):
    for text in blocks(page, "yaml"):
        if "env" in (document := parse(text, page.name)).data:
            assert plan(Experiment.read(document)).settings


@pages()
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


def test_every_metric_is_explained(build):
    results = build(small(use_kl_loss=True, grad_clip=1.0)).train()
    learners = results["learners"]
    keys = {*results["env_runners"], *(key for name in ("act", "_critic", "__all_modules__") for key in learners[name])}
    manual = (ROOT / "docs" / "rllib.md").read_text(encoding="utf-8")
    assert {key for key in keys if f"`{key}`" not in manual} == set()
