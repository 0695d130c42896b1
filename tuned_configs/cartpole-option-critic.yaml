# Option-critic with four options on CartPole.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 96,000 to 139,000 env steps.
env: CartPole-v1
network: {architecture: option_critic, options: 4, heads: true, model: {hidden: [32]}}
stop: {return: 475, env_steps: 300_000}
config:
  lr: 1.2e-2
  critic_model: {hidden: [32, 32]}
  num_envs_per_env_runner: 128
  train_batch_size_per_learner: 4096
  minibatch_size: 1024
  num_epochs: 4
