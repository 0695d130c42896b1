# A gate that decides on at most a tenth of MountainCar's steps.
# Measured on seeds 900 to 904: a return of -99.2 ± 0.2, on 7.4 decisions an episode.
env: MountainCar-v0
network: {architecture: learned_hold, execution_budget: 0.1}
stop: {env_steps: 200_000}
