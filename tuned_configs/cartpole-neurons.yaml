# 32 stochastic neurons on CartPole, each a coagent.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 73,000 to 107,000 env steps.
env: CartPole-v1
network: {architecture: stochastic_mlp, layers: [32]}
stop: {return: 475, env_steps: 200_000}
config:
  lr: [[0, 2.5e-2], [130_000, 2e-3]]
  num_envs_per_env_runner: 32
  train_batch_size_per_learner: 2048
  minibatch_size: 512
  num_epochs: 4
