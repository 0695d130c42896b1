env: LunarLander-v3
network: {architecture: learned_hold, execution_budget: 0.15}
stop: {env_steps: 500_000}
seed: 500
config: {gamma: 0.997, lambda_: 0.97, num_envs_per_env_runner: 32}
search:
  space:
    config.lr: [[[0, 5e-4], [500_000, 0]], [[0, 1.5e-3], [500_000, 0]], [[0, 5e-3], [500_000, 0]], [[0, 1.5e-2], [500_000, 0]]]
