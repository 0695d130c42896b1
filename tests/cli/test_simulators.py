"""Every command makes, seeds and ends the env's copies by the run's own settings."""

import json
import os
import tracemalloc
from pathlib import Path

import pytest

from coagent_rllib.engine import evaluation
from coagent_rllib.errors import CoagentWarning
from tests import simulator_envs
from tests.configs import runner_of, small

FLAT = {"coagents": {"act": {"inputs": ["obs"], "model": "linear"}}, "action": "act"}
ONE, ASYNC = {"num_envs_per_env_runner": 1}, {"num_envs_per_env_runner": 2, "gym_env_vectorize_mode": "async"}
CREW = "pettingzoo/tests.simulator_envs"


def write(env, config, algorithm="ppo", **more):
    small = {} if algorithm == "actor_critic" else {"train_batch_size_per_learner": 20, "num_epochs": 1}
    env = env if "/" in env else f"tests.simulator_envs:{env}-v0"
    data = {"env": env, "network": FLAT, "algorithm": algorithm, "stop": {"env_steps": 1}, "config": small | config}
    Path("e.json").write_text(json.dumps(data | more))
    return "e.json"


def resets():
    """Returns the processes and the seeds of the resets since the last call."""
    rows = [json.loads(line) for line in Path("log").read_text().splitlines()]
    os.remove("log")
    return {pid for pid, _ in rows}, [seed for _, seed in rows if seed is not None]


@pytest.fixture(autouse=True)
def _no_copy_is_left():
    yield
    left, simulator_envs.LIVE[:] = list(simulator_envs.LIVE), []
    assert not left


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ppo", "actor_critic"])
@pytest.mark.parametrize("copies", [ONE, ASYNC], ids=["one", "async"])
def test_a_run_and_its_policy_keep_to_one_copy_in_a_process(coagent, copies, algorithm):
    file = write("Solo", copies, algorithm, env_config={"log": "log"})
    assert coagent("train", file, "--out", "run", "--json").json["return"] == 10
    places = ["run/policy"] + ["run/checkpoint"] * (algorithm == "ppo")
    for command, place in [*(("evaluate", place) for place in places), ("inspect", "run")]:
        resets()
        assert coagent(command, place, "--episodes", 3, "--json").json["returns"] == [10] * 3
        processes, _ = resets()
        assert (processes == {os.getpid()}) == (copies is ONE)
        assert len(processes) == (copies["num_envs_per_env_runner"] if command == "evaluate" else 1)
        Path("log").touch()


@pytest.mark.parametrize(
    ("env", "config", "more"),
    [
        ("Solo", ASYNC, {"algorithm": "ippo", "seed": 2**31 - 1}),
        ("Solo", ASYNC, {"algorithm": "ippo-async"}),
        ("Solo", ONE | {"sampler": "turns", "evaluation_interval": 1, "evaluation_duration": 1}, {}),
        ("Solo", ONE | {"evaluation_interval": 1, "evaluation_duration": 1}, {}),
        (CREW, ASYNC, {"network": "team", "env_config": {"steps": 10}}),
    ],
    ids=["ippo", "ippo-async", "turns", "evaluation", "team"],
)
def test_so_does_every_other_route(coagent, env, config, more):
    assert coagent("train", write(env, config, **more), "--json").json["return"] == 10


@pytest.mark.parametrize("algorithm", ["ppo", "actor_critic"])
@pytest.mark.usefixtures("short_preparation")
def test_so_does_gradcheck(coagent, algorithm, monkeypatch):
    network = {"coagents": {"act": {"inputs": ["obs"], "model": "tabular"}}, "action": "act"}
    file = write("SoloTable", ONE, algorithm, network=network)
    monkeypatch.setattr("coagent_rllib.experiment.studies.gradient_check._PILOT_STEPS", 100)
    assert coagent("gradcheck", file, "--episodes", 200, "--json").json["passed"]


@pytest.mark.slow
def test_compare_evaluates_beside_a_single_copy_and_gives_all_arms_the_same_starts(coagent):
    file = write("Solo", ONE, env_config={"log": "log"}, stop={"env_steps": 20})
    result = coagent("compare", file, "--baselines", "ippo", "--seeds", 1, "--episodes", 3, "--json").json
    assert [arm["returns"] for arm in result["arms"].values()] == [[10], [10]]
    rows = [json.loads(line) for line in Path("log").read_text().splitlines()]
    marks = {pid: [seed for own, seed in rows if own == pid] for pid, _ in rows if pid != os.getpid()}
    assert len(marks) == 4  # at the start and the end of each arm
    assert len(set(map(tuple, marks.values()))) == 1


@pytest.mark.filterwarnings("always::coagent_rllib.errors.CoagentWarning")
def test_evaluate_sets_the_copies_and_meets_the_same_starts(coagent):
    coagent("train", write("Solo", ONE, "actor_critic"), "--out", "run")
    command = "evaluate", "run", "--episodes", 5, "--set", "env_config.log=log"
    coagent(*command)
    _, alone = resets()
    coagent(*command, "--set", "config.num_envs_per_env_runner=3", "--set", "gym_env_vectorize_mode=async")
    processes, together = resets()
    assert (len(processes), len(alone), sorted(together)) == (3, 5, sorted(alone))
    said = coagent(*command, "--set", "config.num_envs_per_env_runner=2", code=1).err
    assert "a second simulation" in said
    assert "gym_env_vectorize_mode: async" in said
    assert "only its env_config, its copies" in coagent(*command, "--set", "config.lr=1", code=2).err
    assert "unexpected keyword argument 'speed'" in coagent(*command, "--set", "env_config.speed=1", code=2).err


@pytest.mark.parametrize("shared", [True, False])
def test_a_shared_policy_of_two_agents_plays_with_four(coagent, shared):
    coagent("train", write(CREW, ONE, network={"architecture": "team", "shared": shared}), "--out", "run")
    command = "evaluate", "run/policy", "--episodes", 1, "--json", "--set"
    if shared:
        assert coagent(*command, "env_config.size=4").json["decisions"] == 4 * 5
    assert "the policy was made for" in coagent(*command, f"env_config.{'sees' if shared else 'size'}=4", code=2).err


@pytest.mark.parametrize(
    ("how", "config", "message"),
    [
        ("oserror", {}, "failed in step(): ConnectionResetError: [Errno 104] reset by peer"),
        ("lines", {"sampler": "turns"}, "failed in step(): RuntimeError: solver diverged:\n[0. 1.]"),
        ("shape", {"sampler": "turns"}, "gave an observation of shape (4,)"),
        ("exit", {}, "called sys.exit(0) in step()"),
        ("swig", ASYNC, "failed in step(): Unpicklable: bad seed"),
        ("constructor", ASYNC, "failed in its constructor: FileNotFoundError: [Errno 2] no licence file"),
        ("import", {}, "failed in an import: ImportError: set SIM_HOME first"),
    ],
)
def test_an_envs_failure_is_named_and_exits_1(coagent, how, config, message):
    said = coagent("train", write("Broken", ONE | config, env_config={"how": how}), code=1).err
    assert f"env 'tests.simulator_envs:Broken-v0' {message}" in said
    assert "COAGENT_TRACEBACK" in said


@pytest.mark.parametrize("line", ["raise ImportError('set SIM_HOME')", "import SIM_HOME", "{}['SIM_HOME']"])
def test_a_module_that_fails_is_not_taken_for_a_misspelt_one(coagent, line, monkeypatch):
    monkeypatch.syspath_prepend(".")
    Path("failing.py").write_text(line)
    said = coagent("train", write("pettingzoo/failing", ONE), code=1).err
    assert "the module 'failing' failed" in said
    assert "SIM_HOME" in said
    assert "spelling" not in said


@pytest.mark.filterwarnings("always::coagent_rllib.errors.CoagentWarning")
def test_evaluate_obeys_the_envs_limit_and_says_when_it_cuts(coagent, monkeypatch):
    monkeypatch.setattr(evaluation, "ENDLESS", 50)
    team = {"network": "team", "env_config": {"steps": 10**6}, "wrappers": [{"TimeLimit": {"max_episode_steps": 70}}]}
    coagent("train", write(CREW, ONE, **team), "--out", "limited")
    coagent("train", write("Endless", ONE, "actor_critic"), "--out", "endless")
    for run, flags, length, cut in [
        ("limited", (), 70, 0),
        ("endless", (), 50, 2),
        ("endless", ("--max-steps", 80), 80, 2),
    ]:
        done = coagent("evaluate", run, "--episodes", 2, "--json", *flags)
        assert (done.json["returns"], done.json["cut"]) == ([length] * 2, cut)
        assert ("2 of 2 episodes were cut" in done.err) == bool(cut)


def test_evaluate_keeps_no_observations(coagent):
    coagent("train", write("Frames", ONE | {"critic_model": "linear"}), "--out", "run")
    peaks = []
    for steps in (10, 10, 300):  # the first loads what is needed
        tracemalloc.start()
        coagent("evaluate", "run", "--episodes", 1, "--max-steps", steps)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 30 * 42 * 42 * 4  # a tenth of the frames


@pytest.mark.parametrize(("mode", "expected"), [(None, 25), ("vector_entry_point", 1)])
def test_an_unknown_native_vector_form_is_used_only_on_request(mode, expected, recwarn):
    config = small("tests.simulator_envs:Rich-v0", **({"gym_env_vectorize_mode": mode} if mode else {}))
    with runner_of(config) as runner:
        assert set(runner.rollouts(num_timesteps=32)[0].episodes[:, 0]) == {expected}
    said = [str(one.message) for one in recwarn if one.category is CoagentWarning]
    assert any("may be another task" in message for message in said) == (mode is None)
