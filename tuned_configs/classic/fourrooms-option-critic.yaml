# Linear option-critic with four options in Four Rooms.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 38,000 to 48,000 env steps.
env: coagent_envs/FourRooms-v0
network: {architecture: option_critic, options: 4, model: linear, heads: true}
stop: {length: 13.5, env_steps: 100_000}
config:
  lr: 5e-2
  lambda_: 0.8
  critic_model: linear
  num_envs_per_env_runner: 64
  train_batch_size_per_learner: 2048
  minibatch_size: 512
  num_epochs: 4
