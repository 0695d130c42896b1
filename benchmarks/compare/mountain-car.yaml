env: MountainCar-v0
network: {architecture: learned_hold, execution_budget: 0.1}
stop: {env_steps: 200_000}
seed: 500
search:
  space:
    config.lr: [[[0, 3e-4], [200_000, 0]], [[0, 1e-3], [200_000, 0]], [[0, 3e-3], [200_000, 0]], [[0, 1e-2], [200_000, 0]], [[0, 3e-2], [200_000, 0]]]
