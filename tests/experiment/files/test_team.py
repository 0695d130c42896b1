"""`network: team`, whose agents and masks come from the env."""

from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.spaces import Box, Dict, Discrete

from coagent_rllib import CoagentError, architectures
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.reader import parse, read_document
from coagent_rllib.experiment.studies.arms import Arm
from tests.simulators.teams.shifts import PAY, REWARDS

SHIFTS = "pettingzoo/tests.simulators.teams.shifts"
SMALL = "config: {train_batch_size_per_learner: 40, minibatch_size: 40, num_epochs: 1, num_envs_per_env_runner: 2}"


class Plain(gym.Env):
    """A Gymnasium env in the shape of a joint env."""

    action_space = Dict(a=Discrete(2), b=Discrete(2), c=Box(0, 1))

    def __init__(self, info, seen=None):
        self.info, self.observation_space = info, Dict(dict.fromkeys("abc", seen or Discrete(1)))

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), self.info


def read(env, network="team"):
    return Experiment.read(parse(f"env: {env}\nnetwork: {network}", "e.yaml"))


@pytest.fixture
def plain(monkeypatch):
    def register(seen=None, **info):
        spec = gym.envs.registration.EnvSpec("Plain-v0", lambda: Plain(info, seen), disable_env_checker=True)
        monkeypatch.setitem(gym.registry, spec.id, spec)
        return spec.id

    return register


def test_the_env_says_only_what_the_file_does_not():
    assert read(SHIFTS).network == architectures.team(list(PAY), masks=True)
    given = read(SHIFTS, "{architecture: Team, shared: true, masks: false, duration: {info: elapsed}}")
    assert given.network == architectures.team(list(PAY), shared=True, duration={"info": "elapsed"})
    assert read("Absent-v0", "{architecture: team, agents: [a], masks: true}").network == architectures.team(
        ["a"], True
    )


def test_the_agents_follow_the_envs_settings():
    experiment = read("pettingzoo/mpe2.simple_spread_v4").with_values(
        {"env_config": {"N": 2, "continuous_actions": True}}
    )
    assert experiment.network == architectures.team(["agent_0", "agent_1"])


@pytest.mark.parametrize(
    ("a", "b", "masks"),
    [
        ({"acts": True}, {"acts": False}, False),
        ({"acts": True, "action_mask": [1, 0]}, {"acts": True}, ["a"]),
        ({"acts": True, "action_mask": [1, 0]}, {"acts": False}, ["a", "b"]),
    ],
)
def test_a_gymnasium_env_may_have_the_shape_of_a_joint_env(plain, a, b, masks):
    assert read(plain(a=a, b=b, c={"acts": True})).network == architectures.team(list("abc"), masks)


def test_a_mask_that_would_be_ignored_is_pointed_out(plain):
    with pytest.warns(CoagentWarning, match=r"ignores the mask in the observation of '[ab]'"):
        read(plain(Dict(action_mask=Box(0, 1, (2,))), **{agent: {"acts": True} for agent in "abc"}))


def test_an_env_that_is_no_team_is_refused_at_its_line(plain):
    with pytest.raises(
        CoagentError, match=r"e.yaml, line 2: .*action is a Dict by agent.*Discrete\(2\).*Dicts by agent"
    ):
        read("CartPole-v1")
    with pytest.raises(CoagentError, match=r"e.yaml, line 2: .*info\['b'\]\['acts'\]"):
        read(plain(a={"acts": True}))
    with pytest.raises(CoagentError, match=r"e.yaml, line 1: unknown env"):
        read("Absent-v0")


def test_a_team_can_be_held_against_the_asynchronous_baseline():
    assert Arm(read(SHIFTS), "ippo-async").experiment({}).algorithm == "ippo-async"


@pytest.mark.usefixtures("local_ray")
def test_the_commands_take_a_team(coagent):
    Path("team.yaml").write_text(f"env: {SHIFTS}\nnetwork: team\nstop: {{env_steps: 40}}\n{SMALL}")
    coagent("train", "team.yaml", "--out", "run")
    stored = read_document(Path("run/experiment.yaml")).data["network"]
    assert stored == {"architecture": "team", "agents": list(PAY), "masks": True}
    for given, steps in (("team.yaml", 80), ("run", 120)):
        resumed = coagent("train", given, "--out", "run", "--resume", "--set", f"stop.env_steps={steps}", "--json")
        assert resumed.json["env_steps"] == steps
    found = coagent("evaluate", "run", "--episodes", 2, "--json").json
    assert (found["return"], found["execution_rate"]) == (sum(REWARDS), {"steady": 0.4, "early": 0.2, "late": 0.4})
    assert "steady" in coagent("inspect", "team.yaml").out
