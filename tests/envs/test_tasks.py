"""The dynamics of each env."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from coagent_envs import FourRooms, Gridworld, TMaze


def test_gridworld_charges_every_step_and_edges_block():
    env = Gridworld(rows=2, columns=3, render_mode="ansi")
    assert env.reset()[0] == 0
    assert env.render() == "A..\n..G\n"
    steps = [env.step(action)[:3] for action in (0, 2, 3, 1, 1, 3)]
    assert steps == [(state, -1, state == 5) for state in (0, 0, 1, 4, 4, 5)]
    assert env.P[4][3] == [(1.0, 5, -1.0, True)]
    assert env.initial_state_distrib.tolist() == [1, 0, 0, 0, 0, 0]


def test_four_rooms_layout():
    env = FourRooms()
    assert env.layout.shape == (13, 13)
    assert env.layout[env.layout >= 0].tolist() == list(range(104))
    assert env.layout[7, 9] == env.goal == 62
    for action, move in enumerate(env.moves):
        likeliest = max(env.P[env.layout[3, 3]][action])
        assert likeliest[:2] == (pytest.approx(2 / 3 + 1 / 12), env.layout[3 + move[0], 3 + move[1]])
    assert env.P[0][0] == [(1.0, 0, 0.0, False)]


def test_four_rooms_best_mean_length():
    env = FourRooms()
    moves = np.zeros((104, 4, 104))
    for state, action in itertools.product(range(104), range(4)):
        for chance, after, _, ended in env.P[state][action]:
            moves[state, action, after] += chance * (not ended)
    steps = np.zeros(104)
    for _ in range(300):
        steps = 1 + (moves @ steps).min(axis=1)
    assert env.initial_state_distrib @ steps == pytest.approx(12.056, abs=5e-4)


def test_the_goal_moves_after_its_episodes_and_a_seed_puts_it_back():
    env = FourRooms(goal=5, move_goal_after=2, next_goal=80)
    env.reset(seed=0), env.reset()  # an episode without a step does not count
    goals = []
    for _ in range(4):
        goals.append(env.goal)
        env.step(0), env.reset()
    assert goals == [5, 5, 80, 80]
    assert env.initial_state_distrib[80] == 0 < env.initial_state_distrib[5]
    assert env.P[80][0] == [(1.0, 80, 0.0, True)]
    env.reset(seed=0)
    assert env.goal == 5


def test_the_default_next_goal_is_any_cell_of_the_lower_right_room():
    goals = {FourRooms(move_goal_after=1, goal_seed=seed).task.ends[1].argmax() for seed in range(150)}
    assert goals == set(FourRooms().layout[8:12, 7:12].ravel())


def test_no_actions_carry_the_cue_to_the_junction():
    env = TMaze(length=3)
    cues = set()
    for seed, actions in enumerate(itertools.product((0, 1), repeat=5)):
        cue, _ = env.reset(seed=seed)
        cues.add(cue)
        steps = [env.step(action)[:3] for action in actions]
        assert steps == [*[(2, 0, False)] * 3, (3, 0, False), (3, actions[-1] == cue, True)]
    assert cues == {0, 1}


def test_t_maze_cues_are_even_and_the_picture_shows_the_paying_arm():
    env = gym.make_vec("coagent_envs/TMaze-v0", 10_000)
    assert abs(env.reset(seed=0)[0].mean() - 0.5) < 4 * 0.5 / 100
    single = TMaze(length=1, render_mode="ansi")
    pictures = {single.reset(seed=seed)[0]: single.render() for seed in range(10)}
    assert pictures == {0: "##G\nA..\n##.\n", 1: "##.\nA..\n##G\n"}
