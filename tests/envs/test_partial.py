import gymnasium as gym
import pytest
from coagent_envs import KeepEntries
from gymnasium.utils.env_checker import check_env


@pytest.mark.filterwarnings("ignore")
def test_it_shows_only_the_kept_entries():
    env, whole = KeepEntries(gym.make("CartPole-v1"), [2, 0]), gym.make("CartPole-v1")
    assert env.reset(seed=0)[0].tolist() == whole.reset(seed=0)[0][[2, 0]].tolist()
    check_env(env, skip_render_check=True)


@pytest.mark.parametrize(
    ("env", "indices", "message"),
    [("CartPole-v1", [4], "from 0 to 3"), ("CartPole-v1", [], "must list"), ("Taxi-v3", [0], "flat Box")],
)
def test_a_mistake_is_named(env, indices, message):
    with pytest.raises(ValueError, match=message):
        KeepEntries(gym.make(env), indices)
