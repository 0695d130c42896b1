# The paper's network, with the MLPs that every baseline has in place of its tables.
env: coagent_envs/Gridworld-v0
network:
  coagents:
    left: {inputs: [obs], output: 2, execute: 0.5}
    right: {inputs: [obs], output: 2, execute: 0.5}
    act: {inputs: [left, right], execute: 0.5}
  action: act
stop: {env_steps: 30_000}
seed: 100
config: {num_envs_per_env_runner: 32}
search: {space: {config.lr: [5e-4, 2e-3, 8e-3, 3.2e-2, 0.128]}}
