# A gate that lands on at most 15% of LunarLander's steps. Needs Box2D.
# Measured on seeds 500 to 504: a return of 273 ± 3, on 29.5 decisions an episode.
env: LunarLander-v3
network: {architecture: learned_hold, execution_budget: 0.15}
stop: {env_steps: 500_000}
