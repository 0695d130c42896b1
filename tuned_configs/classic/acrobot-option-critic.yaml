# Option-critic with four options on Acrobot.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 63,000 to 92,000 env steps.
env: Acrobot-v1
network: {architecture: option_critic, options: 4, heads: true}
stop: {return: -90, env_steps: 300_000}
config:
  lr: 2e-3
  num_envs_per_env_runner: 16
  train_batch_size_per_learner: 2048
  minibatch_size: 512
  num_epochs: 4
