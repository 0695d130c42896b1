# A gate that lands on at most 15% of LunarLander's steps. Needs Box2D.
# Measured on seeds 500 to 504: a return of 267 ± 3, on 34 decisions an episode.
env: LunarLander-v3
network: {architecture: learned_hold, execution_budget: 0.15}
stop: {env_steps: 500_000}
config:
  gamma: 0.997
  lambda_: 0.97
  lr: [[0, 1.5e-3], [500_000, 0]]
  num_envs_per_env_runner: 32
