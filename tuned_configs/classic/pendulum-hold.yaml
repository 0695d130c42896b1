# A gate that spends at most 20 decisions on an episode of Pendulum.
# Measured on seeds 500 to 504: a return of -174 ± 7, on 19.1 decisions an episode.
env: Pendulum-v1
network: {architecture: learned_hold, execution_budget: 0.1}
stop: {env_steps: 500_000}
config:
  gamma: 0.97
  lambda_: 0.9
  lr: [[0, 2e-3], [500_000, 0]]
  num_envs_per_env_runner: 32
