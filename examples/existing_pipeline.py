"""Put a network into an RLlib pipeline that you already have. Its settings, callback and connector stay."""

from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.rllib.connectors.env_to_module import MeanStdFilter

from coagent_rllib import architectures
from coagent_rllib.rllib import with_coagents


class PushesRight(RLlibCallback):
    """Gets the env's own episodes, as under stock PPO."""

    def on_episode_end(self, *, episode, metrics_logger, **_):
        actions = episode.get_actions()
        metrics_logger.log_value("pushes_right", sum(actions) / len(actions), window=100)


def your_pipeline():
    return (
        PPOConfig()
        .environment("CartPole-v1")
        .env_runners(num_env_runners=0, num_envs_per_env_runner=16, env_to_module_connector=lambda *_: MeanStdFilter())
        .training(lr=1e-3, lambda_=0.95, num_epochs=6, train_batch_size_per_learner=2048, minibatch_size=256)
        .callbacks(PushesRight)
        .debugging(seed=0)
    )


def main(iterations=20):
    algo = with_coagents(your_pipeline(), architectures.option_critic(options=4)).build_algo()  # the one new line
    for _ in range(iterations):
        results = algo.train()["env_runners"]
        print(
            f"return {results['episode_return_mean']:5.1f}, pushes right {results['pushes_right']:.0%}, "
            f"new option on {results['execution_rate']['option']:.0%} of the steps"
        )
    algo.stop()
    return results


if __name__ == "__main__":
    main()
