# Three machines choose jobs of different lengths, with γ for a unit of time.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 37,000 to 47,000 env steps.
env: coagent_envs/Dispatch-v0
network: {architecture: team, duration: {info: elapsed}}
stop: {return: 246, env_steps: 100_000}
config:
  gamma: 0.97
  lambda_: 0.8
  lr: [[0, 4e-3], [60_000, 5e-4]]
  entropy_coeff: [[0, 0.1], [40_000, 0]]
  train_batch_size_per_learner: 1024
  minibatch_size: 256
  num_epochs: 4
