"""What all the envs share: Gymnasium's contract, the vector form and rendering."""

import coagent_envs  # noqa: F401
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

GRID, ROOMS, MAZE = IDS = [f"coagent_envs/{name}-v0" for name in ("Gridworld", "FourRooms", "TMaze")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("env_id", "settings"), [*((i, {}) for i in IDS), (ROOMS, {"move_goal_after": 1})])
def test_gymnasiums_checker_passes(env_id, settings):
    env = gym.make(env_id, **settings).unwrapped
    check_env(env)
    assert env.reset(seed=0)[0] in env.observation_space


@pytest.mark.parametrize(
    ("env_id", "settings"), [(GRID, {}), (MAZE, {}), (ROOMS, {}), (ROOMS, {"move_goal_after": 3, "next_goal": 30})]
)
def test_one_native_env_repeats_the_single_form_step_for_step(env_id, settings):
    native, plain = (
        gym.make_vec(env_id, 1, mode, max_episode_steps=40, **settings) for mode in ("vector_entry_point", "sync")
    )
    assert native.reset(seed=1)[0] == plain.reset(seed=1)[0]
    ends, done = 0, False
    for action in np.random.default_rng(0).integers(native.single_action_space.n, size=(1500, 1)):
        if done and env_id == ROOMS:
            plain.envs[0].unwrapped.np_random.random()  # the native form draws a slip on a reset step too
        ours, theirs = native.step(action), plain.step(action)
        np.testing.assert_equal(ours[:4], theirs[:4])
        done = ours[2][0] or ours[3][0]
        ends += ours[2][0]
    assert ends > 1


def test_native_envs_draw_from_p_independently():
    env = gym.make_vec(ROOMS, 100_000)
    single = gym.make(ROOMS).unwrapped
    before, _ = env.reset(seed=0)
    assert stats.chisquare(np.delete(np.bincount(before), single.goal)).pvalue > 1e-3
    after = env.step(np.full(env.num_envs, 3))[0][before == 11]
    probabilities, targets, _, _ = zip(*single.P[11][3], strict=True)
    counts = np.bincount(after)[list(targets)]
    assert stats.chisquare(counts, np.array(probabilities) * len(after)).pvalue > 1e-3
    assert stats.chisquare(counts).pvalue < 1e-9


@pytest.mark.parametrize(
    ("settings", "expected"),
    [({}, [200]), ({"max_episode_steps": 120}, [120, 241]), *(({"max_episode_steps": n}, []) for n in (None, -1))],
)
def test_native_time_limit(settings, expected):
    env = gym.make_vec(GRID, 2, **settings)
    env.reset(seed=0)
    assert [step for step in range(1, 300) if env.step([0, 0])[3].all()] == expected


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("mode", ["ansi", "rgb_array"])
def test_both_forms_render_alike(env_id, mode):
    single, native = gym.make(env_id, render_mode=mode), gym.make_vec(env_id, 1, render_mode=mode)
    single.reset(seed=0), native.reset(seed=0)
    first = single.render()
    np.testing.assert_equal(native.render(), (first,))
    single.step(1)
    assert not np.array_equal(single.render(), first)


@pytest.mark.parametrize("action", [-1, 4, 0.5])
def test_an_action_outside_the_space_is_refused(action):
    single, native = gym.make(GRID).unwrapped, gym.make_vec(GRID, 1)
    single.reset(), native.reset()
    with pytest.raises(ValueError, match=r"Discrete\(4\)"):
        single.step(action)
    with pytest.raises(ValueError, match=r"Discrete\(4\)"):
        native.step([action])


@pytest.mark.parametrize(
    ("env_id", "settings", "message"),
    [
        (GRID, {"rows": 0}, "rows must be a whole number"),
        (GRID, {"rows": 1, "columns": 1}, "starts on its goal"),
        (GRID, {"max_episode_steps": 0}, "max_episode_steps"),
        (GRID, {"render_mode": "human"}, "render_mode"),
        (ROOMS, {"goal": 104}, "from 0 to 103"),
        (ROOMS, {"next_goal": 3}, "need move_goal_after"),
        (MAZE, {"length": 2.5}, "length must be a whole number"),
    ],
)
def test_bad_settings_are_named(env_id, settings, message):
    with pytest.raises(ValueError, match=message):
        gym.make_vec(env_id, 2, **settings)
