"""Train a network with RLlib's own runner, learner and modules, given a policy mapping and a callback."""

from ray.rllib.algorithms.ppo import PPOConfig

from coagent_rllib import architectures
from coagent_rllib.rllib import CoagentEnv, ExecutionMaskCallback, policy_mapping, start_local_ray

NETWORK = architectures.multi_rate(periods=[8])  # a manager on every eighth step, above an actor


class ManagedCartPole(CoagentEnv):
    """Shows each coagent to RLlib as an agent."""

    def __init__(self, config=None):
        super().__init__("CartPole-v1", NETWORK)


def main(iterations=15):
    start_local_ray()  # RLlib's own would listen on the network, and send usage reports
    algo = (
        PPOConfig()
        .environment(ManagedCartPole)
        .multi_agent(policies=set(NETWORK.policies), policy_mapping_fn=policy_mapping(NETWORK))
        .callbacks(ExecutionMaskCallback)  # a coagent learns only from the steps on which it executed
        .env_runners(num_env_runners=0, num_envs_per_env_runner=16)
        # The batch counts turns: two for each env step. RLlib's vf_clip_param is too small for CartPole's returns.
        .training(lr=1e-3, num_epochs=4, train_batch_size_per_learner=2048, minibatch_size=256, vf_clip_param=1e4)
        .debugging(seed=0)
        .build_algo()
    )
    for _ in range(iterations):
        results = algo.train()["env_runners"]
        print(f"return {results['episode_return_mean']:5.1f}, execution rates {results['execution_rate']}")
    algo.stop()
    return results


if __name__ == "__main__":
    main()
