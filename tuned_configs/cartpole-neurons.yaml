# 32 stochastic neurons on CartPole, each a coagent.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 76,000 to 89,000 env steps.
env: CartPole-v1
network: {architecture: stochastic_mlp, layers: [32]}
stop: {return: 475, env_steps: 200_000}
