# A learned memory carries a cue down a corridor of 5 cells.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 131,000 to 459,000 env steps.
env: coagent_envs/TMaze-v0
network: {architecture: recurrent_memory, states: 4, model: tabular}
stop: {return: 0.95, env_steps: 500_000}
config:
  gamma: 1
  lambda_: 1
  lr: 0.15
  critic_model: linear
  num_envs_per_env_runner: 256
  # The first gradient is faint. With small batches, or only two states, noise often fixes a useless memory.
  train_batch_size_per_learner: 8192
  minibatch_size: 8192
  num_epochs: 4
