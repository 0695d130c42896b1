import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from coagent_rllib import CoagentError, Every, Network, aec_env, architectures, parallel_env
from tests.pettingzoo.playing import at_random, both_forms, play


class Counter(gym.Env):
    """Counts its steps in one reused buffer, and notes the actions."""

    observation_space, action_space = Box(0, 99, (1,)), Discrete(9)

    def __init__(self, length=4, ending=(True, False), reward=None):
        self.length, self.ending, self.reward = length, ending, np.float32(1) if reward is None else reward
        self.count = np.zeros(1, np.float32)

    def reset(self, *, seed=None, options=None):
        self.count[:], self.actions, self.options = 0, [], options
        return self.count, {}

    def step(self, action):
        self.count += 1
        self.actions.append(action)
        return self.count, self.reward, *(np.bool_(end and self.count[0] == self.length) for end in self.ending), {}


def two_layers(**settings):
    slow = {"output": Box(0, 99, (1,)), "execute": Every(3, 1), "initial": 50}
    return Network({"slow": slow, "act": {"inputs": ["obs", "slow"]}}, "act", **settings)


def zeros(agent, observation, info):
    return 0


@pytest.mark.parametrize(("form", "turns_each"), [(aec_env, 1), (parallel_env, 2)])
@pytest.mark.parametrize("substeps", [1, 3])
@pytest.mark.parametrize("length", [1, 4])
def test_every_agent_has_the_same_turns_for_each_env_step(form, turns_each, substeps, length):
    env = form(Counter(length), two_layers(substeps=substeps))
    for turns in play(env, zeros).values():
        assert [turn.reward for turn in turns] == ([0] * (turns_each * substeps - 1) + [1]) * length
    assert env.discount(0.5) ** (turns_each * substeps) == pytest.approx(0.5)


def test_executes_is_true_only_on_an_agents_own_turn_and_by_its_rule():
    def flags(form):
        turns = play(form(Counter(3), two_layers()), zeros)
        return {agent: [int(turn.info["executes"]) for turn in own] for agent, own in turns.items()}

    assert flags(aec_env) == {"slow": [0, 1, 0], "act": [1, 1, 1]}
    assert flags(parallel_env) == {"slow": [0, 0, 1, 0, 0, 0], "act": [0, 1, 0, 1, 0, 1]}


def test_only_the_selected_agent_is_told_that_it_executes():
    env = aec_env(Counter(), architectures.stochastic_mlp([2]))
    env.reset()
    for agent in env.agent_iter(6):
        assert [name for name, info in env.infos.items() if info["executes"]] == [agent]
        env.step(0)


@both_forms
@pytest.mark.parametrize("ignored", [7, None, "nonsense"])
def test_an_answer_without_an_execution_is_ignored_and_the_old_output_holds(form, ignored):
    fresh = iter([10, 200])

    def policy(agent, observation, info):
        return ignored if not info["executes"] else [next(fresh)] if agent == "slow" else 0

    turns = play(form(Counter(5), two_layers()), policy)["act"]
    seen = [turn.observation.tolist() for turn in turns if turn.info["executes"]]
    assert seen == [[0, 50], [1, 10], [2, 10], [3, 10], [4, 99]]


@both_forms
def test_the_env_gets_the_action_that_is_held_at_the_last_substep(form):
    inner, answers = Counter(4), iter(range(9))
    env = form(inner, Network({"act": {"execute": Every(3)}}, "act", substeps=2))
    play(env, lambda agent, observation, info: next(answers))
    assert inner.actions == [0, 3, 3, 6]
    assert {type(action) for action in inner.actions} == {int}


@both_forms
def test_units_are_agents_that_answer_apart(form):
    env = form(Counter(1), Network({"n": {"output": Box(0, 9, (1,)), "units": 3}, "act": {"inputs": ["n"]}}, "act"))
    buffer = np.zeros(1)

    def policy(agent, observation, info):
        buffer[:] = env.possible_agents.index(agent)
        return buffer if form is aec_env else buffer.copy()

    assert env.possible_agents == ["n_0", "n_1", "n_2", "act"]
    assert play(env, policy)["act"][-1].observation.tolist() == [0, 1, 2]


@both_forms
@pytest.mark.parametrize(
    ("ending", "expected"),
    [((True, False), (True, False)), ((False, True), (False, True)), ((True, True), (True, False))],
)
def test_all_agents_end_together_and_termination_beats_a_time_limit(form, ending, expected):
    for turns in play(form(Counter(2, ending), two_layers()), zeros).values():
        assert [turn[3:] for turn in turns] == [(False, False)] * (len(turns) - 1) + [expected]
        assert {type(part) for turn in turns for part in turn[2:]} == {float, bool}


@both_forms
@pytest.mark.parametrize("network", [architectures.factored_actions(1), architectures.hierarchical_option_critic()])
def test_each_agents_return_is_gymnasiums(form, network):
    inner = gym.wrappers.RecordEpisodeStatistics(gym.make("Pendulum-v1", max_episode_steps=20))
    env = form(inner, network)
    for turns in play(env, at_random(env), seed=0).values():
        assert sum(turn.reward for turn in turns) == pytest.approx(inner.return_queue[-1])


@both_forms
def test_execution_costs_come_off_the_shared_reward(form):
    network = Network({"a": {"output": 2, "execute": Every(2), "execution_cost": 0.25}, "act": {}}, "act")
    for turns in play(form(Counter(3), network), zeros).values():
        assert [turn.reward for turn in turns] == [0.75, 1, 0.75]


@both_forms
def test_the_state_holds_the_step_before_and_never_this_steps_outputs(form):
    env, states = form(Counter(3), two_layers()), []

    def policy(agent, observation, info):
        if agent == "act" and info["executes"]:
            states.append(env.state())
        return 7

    play(env, policy)
    # The observation, slow@prev, and the phase of slow's period.
    assert np.array(states).tolist() == [[0, 50, 1, 0, 0], [1, 50, 0, 1, 0], [2, 7, 0, 0, 1]]


@both_forms
def test_the_acting_agent_gets_the_envs_current_mask(form):
    inner = gym.make("Taxi-v3", max_episode_steps=30)
    env, masks = form(inner, Network({"a": {"output": 2}, "act": {"inputs": ["a"]}}, "act", action_mask=True)), set()
    choose = at_random(env)

    def policy(agent, observation, info):
        assert ("action_mask" in info) == (agent == "act")
        if agent == "act":
            legal = inner.unwrapped.action_mask(inner.unwrapped.s).tolist()
            assert info["action_mask"].tolist() == observation[-6:].tolist() == legal
            masks.add(tuple(legal))
        return choose(agent, observation, info)

    play(env, policy, seed=0)
    assert len(masks) > 1


@both_forms
def test_reset_options_reach_the_env(form):
    env = form(Counter(), two_layers())
    env.reset(options={"level": 2})
    assert env.env.options == {"level": 2}


@both_forms
@pytest.mark.parametrize(
    ("reward", "answer", "message"),
    [
        (1, 9, r"the action of agent 'act' is 9, which is not a value of Discrete\(9\)"),
        (1, 0.5, "the action of agent 'act' is 0.5"),
        (1, None, "agent 'act' executes, but gave no action"),
        (np.nan, 0, "the env's reward is not finite: nan"),
        ([1, 2], 0, r"reward must be one number, but is \[1, 2\]"),
    ],
)
def test_a_bad_answer_or_reward_is_refused(form, reward, answer, message):
    with pytest.raises(CoagentError, match=message):
        play(form(Counter(reward=reward), two_layers()), lambda *_: answer)


def test_a_unit_can_answer_again_after_a_refusal():
    env = aec_env(Counter(), architectures.stochastic_mlp([2]))
    env.reset()
    with pytest.raises(CoagentError, match="'layer1_0'"):
        env.step(2)
    env.step(1)
    env.step(0)
    assert env.observe("act").tolist() == [1, -1]


@both_forms
def test_a_step_outside_an_episode_is_refused(form):
    env = form(Counter(), two_layers())
    for _ in ("before", "after"):
        with pytest.raises(CoagentError, match="Call reset"):
            env.step({})
        play(env, zeros)


@both_forms
@pytest.mark.parametrize(("env", "message"), [("CartPol-v1", "Did you mean 'CartPole-v1'"), (Counter, "Gymnasium env")])
def test_what_is_no_env_is_refused(form, env, message):
    with pytest.raises(CoagentError, match=message):
        form(env, "option_critic")
