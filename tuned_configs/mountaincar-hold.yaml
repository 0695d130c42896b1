# A gate that decides on at most a tenth of MountainCar's steps.
# Measured on seeds 500 to 504: a return of -106 ± 1, on 8.1 decisions an episode.
env: MountainCar-v0
network: {architecture: learned_hold, execution_budget: 0.1}
stop: {env_steps: 200_000}
config:
  lr: [[0, 1e-3], [200_000, 0]]
