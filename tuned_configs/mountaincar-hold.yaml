# A gate that decides on at most a tenth of MountainCar's steps.
# RESULT
env: MountainCar-v0
network: {architecture: learned_hold, execution_budget: 0.1}
stop: {env_steps: 200_000}
config:
  lr: [[0, 1e-3], [200_000, 0]]
