# A learned memory carries a cue down a corridor of 5 cells.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 20,000 to 85,000 env steps.
env: coagent_envs/TMaze-v0
network: {architecture: recurrent_memory, states: 4, model: tabular}
stop: {return: 0.95, env_steps: 500_000}
