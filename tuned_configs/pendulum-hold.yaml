# A gate that spends at most 20 decisions on an episode of Pendulum.
# Measured on seeds 500 to 504: a return of -166 ± 2, on 18.9 decisions an episode.
env: Pendulum-v1
network: {architecture: learned_hold, execution_budget: 0.1}
stop: {env_steps: 500_000}
