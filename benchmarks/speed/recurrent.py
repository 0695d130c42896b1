"""How fast one LSTM trains beside sb3-contrib's RecurrentPPO, and how its memory grows."""

import tracemalloc
from typing import Any

import gymnasium as gym
from coagent_envs import KeepEntries
from ray.tune import register_env

from benchmarks.arms import BATCH, ENV, ENVS, EPOCHS, MINIBATCH, iterations, ours
from benchmarks.measure import Work, held, seconds_per_step
from coagent_rllib import Coagent, Network
from coagent_rllib.rllib import CoagentPPOConfig

LSTM = Network({"act": Coagent(["obs"], model="lstm")}, "act")


def recurrent_ppo(envs: Any, **settings: Any) -> Any:
    """An LSTM of 64 with one layer of 64 beside it, as ours has. Its critic, like ours, is 64×64 and has no LSTM."""
    from sb3_contrib import RecurrentPPO

    sizes = {"lstm_hidden_size": 64, "net_arch": {"pi": [64], "vf": [64]}, "enable_critic_lstm": False}
    sizes |= settings.pop("policy_kwargs", {})
    return RecurrentPPO("MlpLstmPolicy", envs, policy_kwargs=sizes, device="cpu", **settings)


def peer() -> Work:
    from stable_baselines3.common.env_util import make_vec_env

    sizes = {"n_steps": BATCH // ENVS, "batch_size": MINIBATCH, "n_epochs": EPOCHS}
    model = recurrent_ppo(make_vec_env(ENV, ENVS, seed=0), seed=0, **sizes)

    def work() -> int:
        model.learn(BATCH, reset_num_timesteps=False, log_interval=None)
        return BATCH

    return work


def blind_acrobot(config: Any = None) -> gym.Env:
    return KeepEntries(gym.make("Acrobot-v1"), [0, 1, 2, 3])


def with_our_defaults() -> dict[str, Work]:
    """Both on Acrobot without its velocities, in Python envs, with the sizes of a default CoagentPPOConfig."""
    from stable_baselines3.common.env_util import make_vec_env

    register_env("BlindAcrobot", blind_acrobot)
    config = CoagentPPOConfig().environment("BlindAcrobot").coagents(network=LSTM).debugging(seed=0, log_level="ERROR")
    envs, batch = config.num_envs_per_env_runner, config.train_batch_size_per_learner
    sizes = {"n_steps": batch // envs, "batch_size": config.minibatch_size, "n_epochs": config.num_epochs}
    model = recurrent_ppo(make_vec_env(blind_acrobot, envs, seed=0), seed=0, **sizes)

    def work() -> int:
        model.learn(batch, reset_num_timesteps=False, log_interval=None)
        return batch

    return {"RecurrentPPO": work, "lstm": iterations(config.build_algo(), 2)}


def peak(batch: int, episode: int) -> float:
    """The most MiB that Python and NumPy hold at once, while they train on one whole episode or more."""
    settings = {"env_config": {"length": episode - 2}, "train_batch_size_per_learner": batch}
    algorithm = ours(LSTM, "coagent_envs/TMaze-v0", num_envs_per_env_runner=16, num_epochs=1, **settings)
    algorithm.train()
    tracemalloc.start()
    iterations(algorithm, max(2, 16 * episode // batch + 1))()
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    algorithm.stop()
    return found / 2**20


def compared(task: str, arms: dict[str, Work]) -> dict[str, float]:
    """Prints and returns env steps a second."""
    speed = {name: 1 / cost for name, cost in seconds_per_step(arms, rounds=9).items()}
    for name, rate in speed.items():
        print(f"{task:10}{name:30}{rate:9,.0f} steps/s {rate / speed['RecurrentPPO']:6.2f}× RecurrentPPO")
    return speed


def main() -> int:
    whole = {"_model_config": {"max_seq_len": BATCH // ENVS}}  # RecurrentPPO cuts no sequence within a fragment
    arms = {
        "RecurrentPPO": peer(),
        "lstm": iterations(ours(LSTM, gym_env_vectorize_mode="sync", **whole), 3),
        "lstm, native": iterations(ours(LSTM, **whole), 3),
        "lstm, native, max_seq_len 20": iterations(ours(LSTM), 3),
    }
    compared("Acrobot", with_our_defaults())
    speed = compared("CartPole", arms)
    small, large, long = peak(4096, 100), peak(16_384, 100), peak(4096, 2000)
    bars = [
        held("lstm, native / RecurrentPPO", speed["lstm, native"] / speed["RecurrentPPO"], at_least=5),
        held(f"4 times the batch: {large:.0f} MiB / {small:.0f} MiB", large / small, at_most=4.4),
        held(f"20 times the episode: {long:.0f} MiB / {small:.0f} MiB", long / small, at_most=1.1),
    ]
    return int(not all(bars))
