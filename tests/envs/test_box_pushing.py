import copy
import itertools

import numpy as np
import pytest
from coagent_envs import box_pushing_v0
from coagent_envs.box_pushing import (
    BIG_BOX,
    MACRO_ACTIONS,
    NOTHING,
    PUSH,
    SMALL_BOX,
    STAY,
    TEAMMATE,
    TO_BIG_EAST,
    TO_BIG_WEST,
    TO_EAST_BOX,
    TO_WEST_BOX,
    TURN_LEFT,
    TURN_RIGHT,
    WALL,
    Floor,
)
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test

from coagent_rllib.simulators.registry import make_env


def play(first, second, **settings):
    """Follows both plans to their end. Returns the rewards, and the step and sight of each robot's decisions."""
    env = box_pushing_v0.parallel_env(**settings)
    plans, decisions, rewards = [list(first), list(second)], ([], []), []
    seen, infos = env.reset()
    while env.agents:
        acts = [infos[agent]["acts"] for agent in env.agents]
        actions = {}
        for agent, log, free in zip(env.agents, decisions, acts, strict=True):
            if free:
                log.append((len(rewards), *np.flatnonzero(seen[agent])))
            assert list(np.flatnonzero(seen[agent])) == list(log[-1][1:])  # it looks only when it decides
            actions[agent] = TURN_LEFT  # which a busy robot must ignore
        if all(acts) and not any(plans):
            break
        for agent, plan in itertools.compress(zip(env.agents, plans, strict=True), acts):
            actions[agent] = plan.pop(0) if plan else STAY
        seen, reward, _, _, infos = env.step(actions)
        assert reward["robot_0"] == reward["robot_1"]
        rewards.append(reward["robot_0"])
    return rewards, decisions


@pytest.mark.filterwarnings("ignore::UserWarning")  # its advice on spaces
def test_pettingzoos_checkers():
    parallel_api_test(box_pushing_v0.parallel_env(), 300)
    parallel_seed_test(box_pushing_v0.parallel_env, 100)
    api_test(box_pushing_v0.env(size=10), 300)


# The returns at which ACAC's published runs settle.
@pytest.mark.parametrize(
    ("size", "first", "second", "expected"),
    [
        (6, TO_BIG_WEST, TO_BIG_EAST, 299.4),
        (6, TO_BIG_EAST, TO_BIG_WEST, 299.3),
        (10, TO_BIG_WEST, TO_BIG_EAST, 298.9),
        (10, TO_BIG_EAST, TO_BIG_WEST, 298.8),
        (10, TO_WEST_BOX, TO_EAST_BOX, 39.2),
        (10, TO_WEST_BOX, STAY, 19.2),
    ],
)
def test_returns_match_the_published_logs(size, first, second, expected):
    rewards, _ = play([first, PUSH], [second] + [PUSH] * (second != STAY), size=size)
    assert sum(rewards) == pytest.approx(expected)


def test_no_plan_delivers_the_big_box_sooner():
    floors, steps, best = [Floor(6)], 0, 0.0
    while best < 100:
        found, steps = {}, steps + 1
        for floor in floors:
            for choices in itertools.product(*(MACRO_ACTIONS if r.doing is None else [STAY] for r in floor.robots)):
                after = copy.copy(floor)
                after.robots = tuple(map(copy.copy, floor.robots))
                best = max(best, after.step(choices))
                # A robot moves one cell in a step, so one that is too far away now cannot tie with six steps.
                gaps = [min(abs(r.cell[0] - x) for x in (2, 3)) + 4 - r.cell[1] for r in after.robots]
                if not after.delivered and max(gaps) <= 6 - steps:
                    found[repr(vars(after))] = after
        floors = list(found.values())
        assert steps <= 6
    assert steps == 6


def test_each_robot_decides_when_its_own_macro_action_ends():
    _, (first, second) = play([TO_BIG_WEST], [TO_EAST_BOX, TURN_RIGHT])
    assert first == [(0, NOTHING), (4, BIG_BOX)]
    assert second == [(0, NOTHING), (2, SMALL_BOX), (3, WALL), (4, WALL)]
    _, (first, _) = play([TO_BIG_WEST, TURN_RIGHT], [TO_BIG_EAST])
    assert first[-1] == (5, TEAMMATE)


@pytest.mark.parametrize(
    ("first", "second", "bumps"),
    [
        ([TO_BIG_WEST, PUSH], [TO_BIG_EAST], 1),
        ([TO_BIG_WEST, PUSH], [TO_BIG_EAST, STAY, PUSH], 2),
        ([TO_BIG_WEST, STAY, PUSH], [TO_BIG_WEST, PUSH], 2),  # together, but on the same half
        ([PUSH], [], 0),  # it stops short of the wall
        ([PUSH, PUSH], [], 1),
    ],
)
def test_a_push_that_moves_nothing_costs_ten(first, second, bumps):
    rewards, _ = play(first, second)
    assert sum(rewards) == pytest.approx(-10 * bumps - 0.1 * len(rewards))


@pytest.mark.parametrize("size", [6, 8, 10])
def test_robots_stay_on_the_floor_and_walk_into_no_box(size):
    """A box may be pushed onto the other robot, which blocks it no more than it blocks its teammate."""
    floor = Floor(size)
    for choices in np.random.default_rng(0).integers(8, size=(10_000, 2)).tolist():
        cells, boxes = [robot.cell for robot in floor.robots], floor.boxes
        floor.step(choices)
        for robot, before in zip(floor.robots, cells, strict=True):
            assert 0 <= min(robot.cell) <= max(robot.cell) < size
            assert robot.cell == before or robot.cell not in set(floor.boxes) & set(boxes)
        floor = Floor(size) if floor.delivered else floor


@pytest.mark.parametrize(("limit", "ends"), [(5, (False, True)), (6, (True, False))])
def test_only_a_delivery_terminates_the_joint_env(limit, ends):
    env = make_env("pettingzoo/coagent_envs.box_pushing_v0", {"max_cycles": limit})
    env.reset()
    env.step({"robot_0": TO_BIG_WEST, "robot_1": TO_BIG_EAST})
    flags = [env.step({"robot_0": PUSH, "robot_1": PUSH})[2:4] for _ in range(limit - 1)]
    assert flags == [(False, False)] * (limit - 2) + [ends]


def test_a_frame_changes_only_where_a_robot_turned():
    env = box_pushing_v0.parallel_env(render_mode="rgb_array")
    env.reset()
    before = env.render()
    env.step({"robot_0": TURN_LEFT, "robot_1": STAY})
    assert (before.shape, before.dtype) == ((288, 288, 3), np.uint8)
    assert {tuple(cell) for cell in np.argwhere((before != env.render()).any(axis=2)) // 48} == {(4, 0)}


@pytest.mark.parametrize("settings", [{"size": 7}, {"size": 4}, {"size": "6"}, {"max_cycles": 0}, {"render_mode": "x"}])
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=f"{next(iter(settings))} must be"):
        box_pushing_v0.parallel_env(**settings)


def test_a_bad_step_is_refused():
    env = box_pushing_v0.parallel_env()
    with pytest.raises(RuntimeError, match="reset"):
        env.step({})
    env.reset()
    for action in (8, -1, 1.5, None, [1]):
        with pytest.raises(ValueError, match="robot_1 must choose a macro-action from 0 to 7"):
            env.step({"robot_0": STAY, "robot_1": action})
