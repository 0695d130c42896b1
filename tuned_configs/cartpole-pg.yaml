# The theorem's own update, on a network whose manager executes on half of the steps.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 69,000 to 77,000 env steps.
env: CartPole-v1
network:
  coagents:
    manager: {inputs: [obs], output: 2, execute: 0.5}
    act: {inputs: [obs, manager]}
  action: act
algorithm: pg
stop: {return: 400, env_steps: 2_000_000}
config:
  lr: 5e-3
  num_envs_per_env_runner: 16
  train_batch_size_per_learner: 2048
