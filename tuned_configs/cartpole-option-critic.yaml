# Option-critic with four options on CartPole.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 86,000 to 97,000 env steps.
env: CartPole-v1
network: {architecture: option_critic, options: 4, heads: true}
stop: {return: 475, env_steps: 300_000}
config:
  lr: 4e-3
  normalize_observations: false
  num_envs_per_env_runner: 48
  train_batch_size_per_learner: 2048
  minibatch_size: 512
  num_epochs: 2
