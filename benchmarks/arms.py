"""What is timed: our networks, and peers with the same settings."""

from typing import Any

from ray.rllib.algorithms.ppo import PPOConfig

from benchmarks.measure import Work
from coagent_rllib import Coagent, Network, architectures
from coagent_rllib.rllib import CoagentEnv, CoagentPPOConfig, ExecutionMaskCallback, policy_mapping
from coagent_rllib.rllib.drivers.trainer import connect

ENV, ENVS, BATCH, MINIBATCH, EPOCHS = "CartPole-v1", 64, 4096, 512, 4
OPTION_CRITIC = architectures.option_critic(4)
ONE_COAGENT = Network({"act": Coagent(["obs"])}, "act")
_SHARED = {
    "num_env_runners": 0,
    "num_envs_per_env_runner": ENVS,
    "train_batch_size_per_learner": BATCH,
    "minibatch_size": MINIBATCH,
    "num_epochs": EPOCHS,
    "lr": 3e-4,
    "use_kl_loss": False,
    "seed": 0,
    "log_sys_usage": False,
    "log_level": "ERROR",
}


def ours(network: Network, env: Any = ENV, **settings: Any) -> Any:
    if settings.get("num_env_runners"):
        connect(None, cpus=4)
    config = CoagentPPOConfig().environment(env).coagents(network=network)
    return config.update_from_dict(_SHARED | settings).build_algo()


def stock_config() -> PPOConfig:
    connect(None, cpus=4)  # stock RLlib would start a Ray of its own
    model = {"fcnet_hiddens": [64, 64], "fcnet_activation": "tanh", "vf_share_layers": False}
    return PPOConfig().environment(ENV).rl_module(model_config=model).update_from_dict(_SHARED)


def stock_route(network: Network) -> Work:
    """Stock PPO with the policy mapping and the mask callback. RLlib counts turns, so the batch is scaled up."""
    turns = len(network.coagents)

    class Env(CoagentEnv):
        def __init__(self, config: Any = None) -> None:
            super().__init__(ENV, network)

    config = stock_config().environment(Env).callbacks(ExecutionMaskCallback)
    config.multi_agent(policies=set(network.policies), policy_mapping_fn=policy_mapping(network))
    config.env_runners(episodes_to_numpy=False)
    work = iterations(config.training(train_batch_size_per_learner=BATCH * turns).build_algo())
    return lambda: work() // turns


def iterations(algorithm: Any, count: int = 1) -> Work:
    return lambda: int(sum(algorithm.train()["env_runners"]["num_env_steps_sampled"] for _ in range(count)))


def stable_baselines(count: int) -> Work:
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env

    envs = make_vec_env(ENV, ENVS, seed=0)
    model = PPO("MlpPolicy", envs, n_steps=BATCH // ENVS, batch_size=MINIBATCH, n_epochs=EPOCHS, seed=0, device="cpu")

    def work() -> int:
        model.learn(count * BATCH, reset_num_timesteps=False, log_interval=None)
        return count * BATCH

    return work
