# Option-critic with four options on Hopper. Needs the mujoco extra.
# Measured on seeds 500 to 504: a return of 3,439 ± 78.
env: Hopper-v5
network: {architecture: option_critic, options: 4, heads: true}
stop: {env_steps: 1_000_000}
config:
  gamma: 0.995
  lambda_: 0.97
  lr: [[0, 5e-4], [400_000, 5e-4], [1_000_000, 0]]
  initial_log_std: 0  # with less, some seeds learn only to stand
  num_epochs: 10
