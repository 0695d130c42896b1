"""`joint_env` on each kind of multi-agent env, and a team on top of it."""

import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from gymnasium.utils.env_checker import check_env, data_equivalence
from mpe2 import simple_spread_v4
from pettingzoo.classic import tictactoe_v3
from ray.rllib.env.multi_agent_env import MultiAgentEnv
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv, PettingZooEnv
from ray.rllib.examples.envs.classes.multi_agent import MultiAgentCartPole
from ray.rllib.examples.envs.classes.multi_agent.guess_the_number_game import GuessTheNumberGame
from ray.rllib.examples.envs.classes.multi_agent.tic_tac_toe import TicTacToe
from ray.tune import register_env

from coagent_rllib import CoagentError, aec_env, architectures, joint_env, parallel_env
from coagent_rllib.simulators.registry import make_env
from tests.configs import runner_of, small
from tests.simulators.teams.shifts import ASKED, PAY, REWARDS, ParallelShifts, RLlibShifts, Script, TurnShifts

KINDS = pytest.mark.parametrize("kind", [ParallelShifts, TurnShifts, RLlibShifts])
TEAM = architectures.team(list(PAY), masks=True, model="linear", duration={"info": "elapsed"})


def episode(env):
    """The steps of one, in which each agent takes its first legal action. The reset counts as a step."""
    observation, info = env.reset(seed=0)
    steps = [(observation, 0, False, False, info)]
    while not any(steps[-1][2:4]):
        steps.append(env.step({agent: int(np.argmax(steps[-1][4][agent]["action_mask"])) for agent in observation}))
    assert all(step[0] in env.observation_space for step in steps)
    return steps


def actors(env, steps):
    return [[agent for agent in env.action_space if step[4][agent]["acts"]] for step in steps]


class Told(MultiAgentEnv):
    """Its members are given, and its steps return what is listed."""

    def __init__(self, *steps, **members):
        super().__init__()
        self.steps = iter(steps)
        vars(self).update({"observation_space": Discrete(2), "action_space": Discrete(2)} | members)

    def reset(self, *, seed=None, options=None):
        return {"a": 1}, {"a": {"action_mask": [0, 1]}, "__common__": {"round": 1}}

    def step(self, actions):
        return next(self.steps)


@KINDS
@pytest.mark.parametrize("truncates", [False, True])
def test_agents_act_when_asked_and_every_reward_counts_once(kind, truncates):
    env = joint_env(kind({"truncates": truncates}))
    for _ in range(2):
        steps = episode(env)
        assert actors(env, steps) == [*([agent] for agent in ASKED), []]
        assert [step[1] for step in steps[1:]] == REWARDS
        assert steps[-1][2:4] == (not truncates, truncates)
        assert steps[0][0]["late"]["time"] == 1  # nothing of the episode before
        assert steps[-1][0]["early"]["time"] == 3


@KINDS
def test_infos_keep_their_keys_and_gain_masks(kind):
    infos = [step[4] for step in episode(joint_env(kind()))]
    assert [info["elapsed"] for info in infos] == [0, 0.5, 1, 1.5, 2, 2.5]
    assert [info[agent]["name"] for info, agent in zip(infos, ASKED, strict=False)] == list(ASKED)
    assert [infos[time][ASKED[time]]["action_mask"].tolist() for time in (0, 1)] == [[0, 1, 1], [1, 0, 1]]
    assert infos[0]["late"]["action_mask"].tolist() == infos[4]["early"]["action_mask"].tolist() == [1, 1, 1]


@KINDS
def test_a_team_executes_as_often_as_the_env_asks(kind, sampler):
    with runner_of(small(kind, TEAM, sampler, num_envs_per_env_runner=1)) as runner:
        Script.decisions.clear()
        runner.sample(num_timesteps=23)
        counts = runner.get_metrics()["num_agent_steps_sampled"]
    assert {agent: counts[agent].peek() for agent in PAY} == Script.decisions == {"early": 5, "steady": 9, "late": 9}


def test_a_registered_wrapper_of_rllibs_trains(build, sampler):
    register_env("shifts", lambda config: PettingZooEnv(TurnShifts(config)))
    assert build(small("shifts", TEAM, sampler)).train()["env_runners"]["episode_return_mean"] == sum(REWARDS)


@pytest.mark.parametrize(("wrapper", "kind"), [(PettingZooEnv, TurnShifts), (ParallelPettingZooEnv, ParallelShifts)])
def test_rllibs_wrappers_lose_nothing(wrapper, kind):
    assert data_equivalence(episode(joint_env(wrapper(kind()))), episode(joint_env(kind())))


def test_a_subclass_of_rllibs_wrapper_keeps_its_own_step():
    class Paid(ParallelPettingZooEnv):
        def step(self, actions):
            observations, rewards, *rest = super().step(actions)
            return observations, dict.fromkeys(rewards, 7), *rest

    env = joint_env(Paid(simple_spread_v4.parallel_env(N=5, max_cycles=2)))
    assert list(env.action_space) == [f"agent_{index}" for index in range(5)]
    assert [step[1:4] for step in episode(env)[1:]] == [(7, False, False), (7, False, True)]


@KINDS
@pytest.mark.parametrize("make", [aec_env, parallel_env])
def test_the_pettingzoo_envs_join_it_themselves(kind, make):
    env = make(kind(), TEAM)
    env.reset(seed=0)
    assert [agent for agent in PAY if env.env_info[agent]["acts"]] == ["early"]


def test_a_module_without_a_parallel_env_gives_its_turns():
    env = make_env("pettingzoo/classic.tictactoe_v3", {})
    steps = episode(env)
    assert actors(env, steps) == [["player_1"], ["player_2"]] * 3 + [["player_1"], []]  # who wins on a diagonal
    assert steps[-1][2:4] == (True, False)


@pytest.mark.filterwarnings("ignore")
def test_a_game_of_turns_passes_gymnasiums_checks():
    check_env(joint_env(tictactoe_v3.env()), skip_render_check=True)


def test_turns_earn_what_the_parallel_form_does():
    turns, at_once = (
        episode(joint_env(make(max_cycles=4))) for make in (simple_spread_v4.env, simple_spread_v4.parallel_env)
    )
    assert [step[1] for step in turns[::3]] == pytest.approx([step[1] for step in at_once])
    assert sum(step[1] for step in turns) == pytest.approx(sum(step[1] for step in at_once))
    assert turns[-1][2:4] == (False, True)


def test_hanabi_takes_any_seed_and_pays_its_score():
    env = make_env("pettingzoo/classic.hanabi_v5", {"colors": 2, "ranks": 2, "hand_size": 2, "max_life_tokens": 8})
    rng, scores = np.random.default_rng(0), []
    for seed in range(2**32 - 10, 2**32):
        (_, info), total, over = env.reset(seed=seed), 0, False
        while not over:
            action = {a: rng.choice(np.flatnonzero(own["action_mask"])) for a, own in info.items() if own["acts"]}
            _, reward, over, _, info = env.step(action)
            total += reward
        scores.append(env.game.unwrapped.hanabi_env.game_state.returns()[0])
        assert total == scores[-1]
    assert max(scores) > 0


def test_rllibs_tic_tac_toe_takes_turns():
    env = joint_env(TicTacToe())
    steps = episode(env)  # both insist on the first square, which costs 0.5 once it is taken
    asked = actors(env, steps)
    assert asked[:-1] == asked[:2] * 15
    assert sorted(asked[:2]) == [["player1"], ["player2"]]
    assert (sum(step[1] for step in steps), *steps[-1][2:4]) == (-29 * 0.5 / 2, False, True)


def test_rllibs_cartpoles_end_one_by_one_or_at_their_time_limit():
    env = joint_env(task := MultiAgentCartPole({"num_agents": 2}))
    (_, info), counts, total, over = env.reset(seed=0), np.zeros(2), 0, False
    while not over:
        counts += [info[0]["acts"], info[1]["acts"]]
        _, reward, over, truncated, info = env.step({0: 0, 1: int(counts[1] % 2)})
        total += reward
    assert (counts[0] < counts[1], total, truncated) == (True, counts.mean(), False)
    for pole in task.envs:
        pole._max_episode_steps = 2
    assert episode(env)[-1][2:4] == (False, True)


@pytest.mark.parametrize(("make", "agents"), [(MultiAgentCartPole, [0, 1]), (GuessTheNumberGame, [0, 1])])
def test_agents_may_be_numbers(make, agents, sampler):
    config = small(make, architectures.team(agents, masks=True), sampler, env_config={"num_agents": 2})
    with runner_of(config) as runner:
        (rollout, *_) = runner.rollouts(num_timesteps=16)
    assert all(rollout.executed[name].any() for name in "01")


@pytest.mark.parametrize(
    "members",
    [
        {"agents": ["b", "a"]},
        {"agents": ["b"], "observation_spaces": {"a": Discrete(2), "b": Discrete(2)}},
        dict.fromkeys(["observation_space", "action_space"], Dict([("b", Discrete(2)), ("a", Discrete(2))])),
    ],
)
def test_agents_are_found_without_possible_agents(members):
    env = joint_env(Told(**members))
    assert list(env.observation_space.items()) == list(env.action_space.items()) == [(a, Discrete(2)) for a in "ba"]
    info = env.reset()[1]
    assert (info["a"], info["__common__"]) == ({"acts": True, "action_mask": [0, 1]}, {"round": 1})


@pytest.mark.parametrize(
    ("terminations", "truncations", "expected"),
    [
        ({"__all__": True}, {}, (True, False)),
        ({"__all__": True}, {"__all__": True}, (True, False)),
        ({"a": False, "__all__": False}, {"a": False, "__all__": True}, (False, True)),
        ({"a": True, "__all__": False}, {"__all__": True}, (True, False)),
        ({"a": True}, {}, (True, False)),
        ({}, {"a": True}, (False, True)),
        ({"a": True, "__all__": False}, {"__all__": False}, (False, False)),  # b may still come
    ],
)
def test_how_a_multi_agent_env_ends(terminations, truncations, expected):
    env = joint_env(Told(({"a": 0}, {"b": 4}, terminations, truncations, {}), agents=["a", "b"]))
    env.reset()
    _, reward, *flags, info = env.step({"a": 1})
    assert (reward, tuple(flags), info["a"]["acts"]) == (2, expected, False)


@pytest.mark.parametrize(
    "space",
    [
        Box(-np.inf, -1, ()),
        Discrete(2, start=3),
        spaces.Tuple([MultiDiscrete([2, 2], start=[1, 5]), Dict(bits=spaces.MultiBinary(2), word=spaces.Text(4))]),
    ],
)
def test_an_agent_that_has_not_come_observes_a_member_of_its_space(space):
    task = Told(observation_spaces={"a": Discrete(2), "b": space})
    first, second = (joint_env(task).reset()[0]["b"] for _ in range(2))
    assert first in space
    assert data_equivalence(first, second)


def test_only_discrete_actions_get_a_mask():
    info = joint_env(Told(action_spaces={"a": Discrete(2), "b": MultiDiscrete([2, 3]), "c": Box(0, 1)})).reset()[1]
    assert (info["b"]["action_mask"].tolist(), info["c"]) == ([1] * 5, {"acts": False})


def test_an_agent_without_a_space_is_named():
    with pytest.raises(CoagentError, match=r"agent 'b' lacks a space.*action_spaces"):
        joint_env(Told(agents=["a", "b"], action_spaces={"a": Discrete(2)}))
