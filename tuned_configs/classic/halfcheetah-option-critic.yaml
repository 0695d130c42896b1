# Option-critic with four options on HalfCheetah. Needs the mujoco extra.
# Measured on seeds 500 to 504: a return of 5,294 ± 558.
env: HalfCheetah-v5
network: {architecture: option_critic, options: 4, heads: true}
stop: {env_steps: 1_000_000}
config:
  gamma: 0.98
  lambda_: 0.9
  lr: [[0, 1e-3], [500_000, 1e-3], [1_000_000, 0]]
  initial_log_std: -0.7
  max_kl: 0.03
