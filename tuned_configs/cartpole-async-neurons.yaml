# 32 stochastic neurons on CartPole, each executing on half of the steps.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 110,000 to 135,000 env steps.
env: CartPole-v1
network: {architecture: stochastic_mlp, layers: [32], execute: 0.5}
stop: {return: 475, env_steps: 200_000}
config:
  lr: [[0, 2.5e-2], [130_000, 2e-3]]
  num_envs_per_env_runner: 32
  train_batch_size_per_learner: 2048
  minibatch_size: 512
  num_epochs: 4
