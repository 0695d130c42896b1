"""Each program in examples/ runs, briefly."""

import runpy
from pathlib import Path

import pytest

from coagent_rllib import rllib

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[1] / "examples"
# The arguments of a brief run, and what must be true of its result.
BRIEF = {
    "device": ({"seconds": 10}, lambda voltage: 0.52 < voltage <= 0.8),
    "existing_pipeline": ({"iterations": 1}, lambda results: 0.3 < results["pushes_right"] < 0.7),
    "mpc_correction": ({"steps": 1000, "episodes": 4}, lambda returns: returns[0] > 1.3 * returns[1]),
    "own_simulator": ({"steps": 15_000}, lambda level: abs(level - 500) < 150),
    "ray_tune": ({"steps": 1, "trials": 1}, lambda policy: "option" in policy.network.coagents),
    "stock_ppo": ({"iterations": 1}, lambda results: 0.1 < results["execution_rate"]["manager1"] < 0.2),
    "team_baselines": ({"steps": 100, "seeds": 1}, lambda arms: len(arms) == 3),
}


@pytest.mark.parametrize("name", sorted(file.stem for file in EXAMPLES.glob("*.py")))
def test_it_runs(name, local_ray, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rllib, "start_local_ray", lambda: None)
    arguments, holds = BRIEF[name]
    assert holds(runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](**arguments))
