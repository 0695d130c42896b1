# A gate that decides on at most 40% of the steps of Hopper. Needs the mujoco extra.
# Measured on seeds 500 to 504: a return of 3,228 ± 51, deciding on 36% of the steps.
env: Hopper-v5
network: {architecture: learned_hold, execution_budget: 0.38}
stop: {env_steps: 1_000_000}
config:
  gamma: 0.995
  lr: [[0, 5e-4], [400_000, 5e-4], [1_000_000, 0]]
  initial_log_std: -0.7
  num_epochs: 10
