# Option-critic with continuous actions on Pendulum.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 66,000 to 193,000 env steps.
env: Pendulum-v1
network: {architecture: option_critic, options: 4, heads: true}
stop: {return: -200, env_steps: 400_000}
config:
  gamma: 0.95
  lambda_: 0.9
  lr: 2e-3
  num_envs_per_env_runner: 32
  train_batch_size_per_learner: 2048
  minibatch_size: 256
  num_epochs: 6
