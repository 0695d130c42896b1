# A manager that sets one of four goals on every eighth step.
env: CartPole-v1
network: {architecture: multi_rate, periods: [8]}
stop: {env_steps: 40_000}
seed: 100
config: {num_envs_per_env_runner: 16}
search: {space: {config.lr: [5e-4, 2e-3, 8e-3, 3.2e-2]}}
