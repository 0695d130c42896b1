import gymnasium as gym
import numpy as np
import pytest
from coagent_envs import Dispatch
from coagent_envs.dispatch import LENGTHS, OFFERS, PAY
from gymnasium.utils.env_checker import check_env


def best_jobs(machine, by_time, gamma=0.99):
    """For each offer, by value iteration, with γ for each unit of time or for each decision."""
    discounts, worth = gamma ** np.array(LENGTHS[machine]) if by_time else gamma, 0.0
    for _ in range(3000):
        gains = np.where(OFFERS, np.array(PAY) + discounts * worth, -np.inf)
        worth = gains.max(axis=1).mean()
    return gains.argmax(axis=1).tolist()


def mean_return(policies, episodes=300):
    env, returns = Dispatch(), np.zeros(episodes)
    for episode in range(episodes):
        (seen, _), over = env.reset(seed=episode), False
        while not over:
            action = {name: own[seen[name] % 4] for name, own in zip(env.machines, policies, strict=True)}
            seen, reward, _, over, _ = env.step(action)
            returns[episode] += reward
    return returns.mean(), returns.std() / episodes**0.5


def test_gymnasiums_checker_passes_and_both_modes_render():
    check_env(gym.make("coagent_envs/Dispatch-v0").unwrapped)
    env = Dispatch(render_mode="ansi")
    env.reset(seed=0)
    *_, info = env.step(dict.fromkeys(env.machines, 3))
    assert (info["elapsed"], [info[name]["acts"] for name in env.machines]) == (9, [False, True, False])
    assert [line.rstrip(".") for line in env.render().splitlines()] == ["L" + "l" * n for n in (9, 8, 11)] + [
        " " * 9 + "^"
    ]


def test_discounting_by_time_finds_the_optimum_and_discounting_by_decisions_half_of_it():
    optimum = Dispatch().optimum()
    timed, counted = ([best_jobs(machine, by_time) for machine in range(3)] for by_time in (True, False))
    assert len({tuple(jobs) for jobs in timed}) == 3
    mean, stderr = mean_return(timed)
    assert -4 * stderr < optimum - mean < 0.005 * optimum + 4 * stderr
    assert mean_return(counted, 2)[0] < 0.55 * optimum


def test_the_table_holds_what_the_env_does():
    env, rng = Dispatch(machines=2, shift=10**6), np.random.default_rng(0)
    seen, info = env.reset(seed=0)
    state = 15 * seen["machine_0"] + seen["machine_1"]
    assert env.initial_state_distrib[state] == 1 / 16
    for jobs in rng.integers(4, size=(300, 2)):
        np.testing.assert_equal(env.info_of(state), {name: info[name] for name in env.machines})
        outcomes = env.P[state][4 * jobs[0] + jobs[1]]
        seen, reward, _, _, info = env.step(dict(zip(env.machines, jobs, strict=True)))
        state = 15 * seen["machine_0"] + seen["machine_1"]
        assert (1 / len(outcomes), state, reward, False, {"elapsed": info["elapsed"]}) in outcomes


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="machines must be a whole number from 1 to 3"):
        Dispatch(machines=4)
    env = Dispatch(machines=1)
    env.reset()
    with pytest.raises(ValueError, match="outside"):
        env.step({"machine_0": 4})
