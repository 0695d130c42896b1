env: Pendulum-v1
network: {architecture: learned_hold, execution_budget: 0.1}
stop: {env_steps: 500_000}
seed: 500
config: {gamma: 0.97, lambda_: 0.9, num_envs_per_env_runner: 32}
search:
  space:
    config.lr: [[[0, 2e-4], [500_000, 0]], [[0, 7e-4], [500_000, 0]], [[0, 2e-3], [500_000, 0]], [[0, 6e-3], [500_000, 0]]]
