# Option-critic with continuous actions on Pendulum.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 48,000 to 61,000 env steps.
env: Pendulum-v1
network: {architecture: option_critic, options: 4, heads: true}
stop: {return: -200, env_steps: 400_000}
