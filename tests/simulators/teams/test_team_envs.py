"""Teams in the env's own words, with shared policies, and with a critic of the env's state."""

import warnings
from pathlib import Path

import pytest
from gymnasium.spaces import Discrete
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network, aec_env, architectures, joint_env
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.rllib import with_coagents
from tests.configs import mean_return, small
from tests.policy.test_export import assert_same_episodes, policy_of
from tests.simulators.teams.crews import Crew, Pairs, Roles, Satellites, Weather

BOTH = ["a", "b"]
ONE_ENV = {"num_envs_per_env_runner": 1}
BRIEF = "stop: {env_steps: 32}\nconfig: {train_batch_size_per_learner: 32, num_envs_per_env_runner: 2, num_epochs: 1}"


def test_an_env_of_tuples_is_joined():
    env = joint_env(Pairs())
    assert env.reset()[0] == {"agent_0": 0, "agent_1": 1}
    _, reward, terminated, _, info = env.step({"agent_0": 1, "agent_1": 0})
    assert (reward, terminated, info["agent_1"]["agent_reward"]) == (2, True, 3)


@pytest.mark.parametrize("env", [Pairs, "tests.simulators.teams.crews:Pairs-v0"])
def test_a_team_joins_it_in_python(build, sampler, env):
    team = architectures.team(["agent_0", "agent_1"], reward=["agent_1"])
    assert mean_return(build(small(env, team, sampler)).train()) == 3


def test_a_network_of_one_agent_is_told_of_the_list_of_rewards(coagent):
    Path("x.yaml").write_text("env: tests.simulators.teams.crews:Pairs-v0\nnetwork: {coagents: {act: {}}, action: act}")
    assert "use network: team" in coagent("train", "x.yaml", code=1).err


@pytest.mark.slow
@pytest.mark.parametrize("env", ["lbforaging:Foraging-8x8-2p-2f-coop-v3", "rware:rware-tiny-2ag-v2"])
def test_foraging_and_the_warehouse_need_two_lines(coagent, env):
    Path("team.yaml").write_text(f"env: {env}\nnetwork: team\n{BRIEF}")
    coagent("train", "team.yaml", "--out", "run")
    assert list(coagent("evaluate", "run", "--episodes", 2, "--json").json["agent_returns"]) == ["agent_0", "agent_1"]
    coagent("train", "run", "--resume", "--set", "stop.env_steps=64")


def test_a_busy_agent_gets_no_action_and_may_leave(build, sampler):
    results = build(small(Satellites, architectures.team(BOTH, acts="ready", shared=True), sampler)).train()
    assert results["env_runners"]["episode_return_min"] == 0
    assert results["env_runners"]["execution_rate"] == {"a": 1, "b": 2 / 8}


def test_a_flag_of_the_envs_own_is_pointed_out(build, sampler):
    with pytest.warns(CoagentWarning, match=r"every agent always acts.*team\(acts='ready'\)"):
        build(small(Satellites, architectures.team(BOTH), sampler, env_config={"length": 4}, **ONE_ENV)).train()
    with warnings.catch_warnings(action="error", category=CoagentWarning):
        build(small(Crew, architectures.team(BOTH), sampler, **ONE_ENV)).train()


@pytest.mark.parametrize(
    "ends",
    [
        [({"a": True, "b": False}, {"a": False, "b": False}), ({"a": True, "b": True}, {"a": False, "b": False})],
        [({"a": False, "b": False}, {"a": True, "b": True})],
        [({"a": False, "b": False}, {"a": False, "b": False}), ({"a": True}, {"a": False})],
    ],
)
def test_an_episode_ends_where_rllibs_wrapper_ends_it_though_agents_stay_listed(ends):
    class Stays(Crew):
        def step(self, actions):
            self.clock += 1
            return self.show()[0], {}, *map(dict, ends[self.clock - 1]), {}

    ours, stock = joint_env(Stays()), ParallelPettingZooEnv(Stays())
    ours.reset(), stock.reset()
    for terminations, _ in ends:
        *_, terminated, truncated, info = ours.step({"a": 0, "b": 0})
        assert [terminated, truncated] == [flags["__all__"] for flags in stock.step({})[2:4]]
        assert not (terminations["a"] and info["a"]["acts"])
    assert terminated or truncated


def value_error(build, env_config, sampler="vector", **settings):
    sizes = {"gamma": 0.5, "lr": 0.01, "train_batch_size_per_learner": 128, "lambda_": 0.5}
    algorithm = build(small(Weather, architectures.team(BOTH), sampler, env_config=env_config, **sizes, **settings))
    return [algorithm.train() for _ in range(10)][-1]["learners"]["_critic"]["vf_loss"], algorithm


def test_at_a_time_limit_the_critic_reads_the_flags_that_would_have_come():
    env = aec_env(Weather(length=1), architectures.team(BOTH))
    env.reset(), env.step(0), env.step(0)
    assert env.truncations["a"]
    assert env.state()[-2:].tolist() == [1, 1]


@pytest.mark.slow
def test_the_critic_reads_the_envs_state_only_if_asked(build, sampler, tmp_path):
    error, algorithm = value_error(build, {"hidden": True}, sampler, critic_state=True)
    assert error < 0.05
    if sampler == "vector":
        assert value_error(build, {"hidden": True})[0] > 0.2  # the sun alone gives the reward a variance of 0.25
    algorithm.save_to_path(tmp_path)
    algorithm.restore_from_path(tmp_path)
    assert set(CoagentPolicy.load(tmp_path).act({"a": 0, "b": 0}, {agent: {"acts": True} for agent in BOTH})) == set(
        BOTH
    )


def test_an_env_without_a_state_is_refused(build):
    with pytest.raises(CoagentError, match=r"critic_state needs the env's state\(\), but Crew has none"):
        build(small(Crew, architectures.team(BOTH), critic_state=True))


def test_mappo_reads_the_state_too(coagent):
    from coagent_rllib.experiment.files.experiment import Experiment
    from coagent_rllib.experiment.runs.trainers import plan

    Path("x.yaml").write_text(
        f"env: pettingzoo/tests.simulators.teams.crews\nenv_config: {{kind: Weather}}\nnetwork: team\n"
        f"algorithm: mappo\n{BRIEF}"
    )
    widths = []
    for given in ("false", "true"):
        trainer = plan(Experiment.load("x.yaml", [f"config.critic_state={given}"])).start(None)
        trainer.iterate()
        widths.append(trainer.algorithm.env_runner.module["a"].observation_space.shape[0])
        trainer.close()
    assert widths[1] == widths[0] + 1


def test_a_shared_policy_takes_roles_only_with_ids(build):
    def final(ids):
        team = architectures.team(BOTH, shared=True, ids=ids)
        algorithm = build(small(Roles, team, train_batch_size_per_learner=128, lr=0.01))
        return [mean_return(algorithm.train()) for _ in range(8)][-1]

    assert final(True) > 0.5 + 4 * 0.05 > final(False)


def test_onnx_has_the_ids(tmp_path):
    env = joint_env(Crew(possible_agents=["a", "b", "c"]))
    team = architectures.team(["a", "b", "c"], shared=True, ids=True)
    assert_same_episodes(policy_of(team, env.observation_space, env.action_space), tmp_path)


class Mixed(Crew):
    def action_space(self, agent):
        return Discrete(3 if agent == "b" else 2)


def test_agents_with_equal_spaces_share_a_policy(build, sampler, tmp_path):
    agents = ["a", "b", "c"]
    team = architectures.team(agents, shared="alike", ids=True)
    algorithm = build(small(Mixed, team, sampler, env_config={"possible_agents": agents}))
    learners = algorithm.train()["learners"]
    assert [learners[name]["num_module_steps_trained"] for name in ("team0", "team1")] == [128, 64]
    algorithm.save_to_path(tmp_path)
    assert [CoagentPolicy.load(tmp_path).network.policy_of(agent) for agent in agents] == ["team0", "team1", "team0"]


def test_alike_goes_through_a_file_and_resumes(coagent):
    Path("x.yaml").write_text(
        f"env: pettingzoo/mpe2.simple_speaker_listener_v4\nnetwork: {{architecture: team, shared: alike}}\n{BRIEF}"
    )
    coagent("train", "x.yaml", "--out", "run", "--set", "config.policies_to_train=[team1]")
    coagent("train", "run", "--resume", "--set", "stop.env_steps=64")
    assert CoagentPolicy.load("run").network.policies == ("team0", "team1")


def test_a_pipelines_own_policies_are_accepted_if_they_are_the_networks(build):
    def pipeline(mapping):
        stock = PPOConfig().environment(Crew).env_runners(num_env_runners=0)
        stock.training(train_batch_size_per_learner=32, minibatch_size=32, num_epochs=1)
        return with_coagents(stock.multi_agent(policies=set(BOTH), policy_mapping_fn=mapping), architectures.team(BOTH))

    with warnings.catch_warnings(action="error", category=CoagentWarning):
        assert set(BOTH) <= build(pipeline(lambda agent, *_, **__: agent)).train()["learners"].keys()
    with pytest.warns(CoagentWarning, match="policy_mapping_fn has no effect"):
        pipeline(lambda agent, *_, **__: "a").validate()


@pytest.mark.parametrize("name", architectures.__all__)
def test_every_architecture_takes_a_duration_and_a_team_reward(name):
    needed = {"team": {"agents": BOTH}, "factored_actions": {"dimensions": 2}, "residual": {"base": "a:b"}}.get(
        name, {}
    )
    beside = {"duration": {"info": "dt"}, "team_reward": "sum"}
    network = getattr(architectures, name)(**needed, **beside)
    assert network == architectures.resolve({"architecture": name, **needed, **beside})
    assert network.to_dict() == getattr(architectures, name)(**needed).to_dict() | beside


def test_a_fixed_view_must_fit_its_space():
    with pytest.raises(CoagentError, match="view 'id': a view with a 'value' needs a Discrete 'space' that holds it"):
        Network({"act": Coagent(["id"])}, "act", {"id": {"value": 3, "space": 3}})
