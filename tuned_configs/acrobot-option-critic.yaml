# Option-critic with four options on Acrobot.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 33,000 to 44,000 env steps.
env: Acrobot-v1
network: {architecture: option_critic, options: 4, heads: true}
stop: {return: -90, env_steps: 300_000}
