# The paper's network of 52 parameters on the 3x3 grid.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 23,000 to 35,000 env steps.
env: coagent_envs/Gridworld-v0
network:
  coagents:
    left: {inputs: [obs], output: 2, execute: 0.5, model: tabular}
    right: {inputs: [obs], output: 2, execute: 0.5, model: tabular}
    act: {inputs: [left, right], execute: 0.5, model: tabular}
  action: act
stop: {return: -6.5, env_steps: 300_000}
config:
  gamma: 1
  lambda_: 0.8
  lr: 3e-2
  critic_model: linear
  num_envs_per_env_runner: 64
  train_batch_size_per_learner: 2048
  minibatch_size: 512
  num_epochs: 4
