env: coagent_envs/Dispatch-v0
network: {architecture: team, duration: {info: elapsed}}
stop: {env_steps: 50_000}
seed: 100
config:
  lambda_: 0.8
  entropy_coeff: [[0, 0.1], [35_000, 0]]
  train_batch_size_per_learner: 1024
  minibatch_size: 256
  num_epochs: 4
search:
  space:
    config.gamma: [0.9, 0.97]
    config.lr: [[[0, 2.5e-4], [50_000, 0]], [[0, 1e-3], [50_000, 0]], [[0, 4e-3], [50_000, 0]], [[0, 1.6e-2], [50_000, 0]]]
