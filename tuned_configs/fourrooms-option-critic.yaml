# Linear option-critic with four options in Four Rooms.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 29,000 to 35,000 env steps.
env: coagent_envs/FourRooms-v0
network: {architecture: option_critic, options: 4, model: linear, heads: true}
stop: {length: 13.5, env_steps: 100_000}
