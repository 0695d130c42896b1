# 256 stochastic neurons on HalfCheetah, with no backpropagation between them. Needs the mujoco extra.
# Measured on seeds 900 to 904: a return of 4,946 ± 232.
env: HalfCheetah-v5
network: {architecture: stochastic_mlp, layers: [256]}
stop: {env_steps: 1_000_000}
config:
  credit: hindsight
  gamma: 0.98
  lambda_: 0.9
  lr: [[0, 4e-2], [500_000, 4e-2], [1_000_000, 0]]
  initial_log_std: -1.2  # with more noise, some seeds settle on a gait of about 1,500
  algorithm_config_overrides_per_module:
    act: {lr: [[0, 5e-4], [500_000, 5e-4], [1_000_000, 0]]}
    _critic: {lr: 1e-3}
