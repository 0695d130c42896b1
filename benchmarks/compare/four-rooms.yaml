# Option-critic with four options.
env: coagent_envs/FourRooms-v0
network: {architecture: option_critic, options: 4}
stop: {env_steps: 80_000}
seed: 100
config: {num_envs_per_env_runner: 32}
search: {space: {config.lr: [2e-3, 8e-3, 3.2e-2, 0.128, 5e-4]}, metric: length}
