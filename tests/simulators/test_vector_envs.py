from coagent_rllib.simulators.registry import EnvId, make_vector_env

MODULE = """
import gymnasium as gym

HOME = "gymnasium.envs.classic_control.cartpole"
gym.register("OwnNative-v0", f"{HOME}:CartPoleEnv", vector_entry_point=f"{HOME}:CartPoleVectorEnv")
"""


def test_an_env_of_the_users_module_gets_its_native_vector_form(tmp_path):
    (tmp_path / "own_native.py").write_text(MODULE)
    envs = make_vector_env(EnvId.among("own_native:OwnNative-v0", (), [tmp_path]), {}, 3)
    assert type(envs.unwrapped).__name__ == "CartPoleVectorEnv"
