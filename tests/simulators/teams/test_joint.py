import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.utils.env_checker import check_env, data_equivalence
from mpe2 import simple_speaker_listener_v4, simple_spread_v4
from pettingzoo import ParallelEnv

from coagent_rllib import CoagentError, Network, joint_env, parallel_env
from tests.pettingzoo.playing import at_random, play

TASKS = pytest.mark.parametrize("task", [simple_speaker_listener_v4, simple_spread_v4])


class Leavers(ParallelEnv):
    """Agent `early` leaves after one step and `late` after three. Both observe one reused buffer."""

    possible_agents = ("early", "late")

    def __init__(self, early=(True, False), late=(True, False), first=possible_agents):
        self.endings, self.first, self.count = {"early": (1, early), "late": (3, late)}, first, np.zeros(1, np.float32)

    def observation_space(self, agent):
        return Box(0, 9, (1,))

    def action_space(self, agent):
        return Discrete(9)

    def reset(self, seed=None, options=None):
        self.agents, self.count[:] = list(self.first), 0
        return dict.fromkeys(self.agents, self.count), {agent: {} for agent in self.agents}

    def step(self, actions):
        assert list(actions) == self.agents
        self.count += 1
        over = {agent: self.count[0] == self.endings[agent][0] for agent in actions}
        flags = [{agent: over[agent] and self.endings[agent][1][kind] for agent in actions} for kind in (0, 1)]
        self.agents = [agent for agent in actions if not over[agent]]
        return dict.fromkeys(actions, self.count), dict(actions), *flags, {agent: {} for agent in actions}

    def close(self):
        self.closed = True


@TASKS
@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.filterwarnings("ignore:.*Box (observation|action) space")
def test_mpe_tasks_pass_gymnasiums_checks(task, continuous):
    check_env(joint_env(task.parallel_env(continuous_actions=continuous)), skip_render_check=True)


@TASKS
def test_the_joint_env_plays_the_same_episode_as_the_task(task):
    env, plain = joint_env(task.parallel_env(max_cycles=5)), task.parallel_env(max_cycles=5)
    assert list(env.observation_space) == list(env.action_space) == plain.possible_agents
    assert data_equivalence(env.reset(seed=3)[0], plain.reset(seed=3)[0])
    env.action_space.seed(0)
    for count in range(1, 6):
        action = env.action_space.sample()
        observation, reward, terminated, truncated, _ = env.step(action)
        observations, rewards, *_ = plain.step(action)
        assert data_equivalence(observation, observations)
        assert (reward, terminated, truncated) == (pytest.approx(np.mean([*rewards.values()])), False, count == 5)


def test_coagents_with_views_act_in_a_joint_env():
    network = Network(
        {"speak": {"inputs": ["goal"], "execute": {"every": 5}}, "move": {"inputs": ["ears"]}},
        action={"speaker_0": "speak", "listener_0": "move"},
        views={"goal": {"key": "speaker_0"}, "ears": {"key": "listener_0"}},
    )
    env = parallel_env("pettingzoo/mpe2.simple_speaker_listener_v4", network)
    turns = play(env, at_random(env), seed=0)
    assert [count for count, turn in enumerate(turns["speak"]) if turn.info["executes"]] == [0, 5, 10, 15, 20]
    heard = np.array([turn.observation[-3:].argmax() for turn in turns["move"][1:21]]).reshape(4, 5)
    assert (heard == heard[:, :1]).all()
    assert len(set(heard.flat)) > 1


def test_a_frame_comes_through():
    env = joint_env(simple_spread_v4.parallel_env(render_mode="rgb_array"))
    env.reset(seed=0)
    assert (env.render_mode, env.render().shape[2]) == ("rgb_array", 3)
    env.close()


def test_an_agent_that_leaves_keeps_its_last_observation_and_earns_nothing():
    env = joint_env(task := Leavers())
    env.reset()
    steps = [env.step({"early": 2, "late": 4}) for _ in range(3)]
    assert [(seen["early"][0], seen["late"][0], *rest) for seen, *rest, _ in steps] == [
        (1, 1, 3, False, False),
        (1, 2, 2, False, False),
        (1, 3, 2, True, False),
    ]
    with pytest.raises(CoagentError, match="Call reset"):
        env.step({})
    env.close()
    assert task.closed


def test_a_team_is_not_paid_for_losing_a_member_who_earns_nothing():
    def team_return(stays):
        env = joint_env(task := Leavers())
        task.endings["early"] = (stays, (True, False))
        env.reset()
        return sum(env.step({"early": 0, "late": 4})[1] for _ in range(3))

    assert [team_return(stays) for stays in (1, 2, 3)] == [6, 6, 6]


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        ((False, True), (True, False), (True, False)),
        ((True, False), (False, True), (False, True)),
        ((True, False), (True, True), (True, False)),
    ],
)
def test_the_last_agents_decide_how_the_episode_ended(early, late, expected):
    env = joint_env(Leavers(early, late))
    env.reset()
    assert [env.step({"early": 0, "late": 0})[2:4] for _ in range(3)] == [(False, False), (False, False), expected]


def test_what_cannot_be_joined_is_refused():
    with pytest.raises(
        CoagentError, match="needs a PettingZoo env or an RLlib MultiAgentEnv, but got the class Leavers"
    ):
        joint_env(Leavers)
    with pytest.raises(CoagentError, match="possible_agents"):
        joint_env(ParallelEnv())
    with pytest.raises(CoagentError, match=r"asks \['guest'\] to act.*possible_agents"):
        joint_env(Leavers(first=["guest"])).reset()
    (env := joint_env(Leavers())).reset()
    with pytest.raises(CoagentError, match=r"a key for each agent that acts, \['early', 'late'\]"):
        env.step({"early": 0})
