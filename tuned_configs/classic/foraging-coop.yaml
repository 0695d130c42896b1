# Two foragers must load each food together. Early optimism keeps them trying. Needs the teams extra.
# Measured on seeds 900 to 904: a return of 0.976 ± 0.004, and at least 0.96 on each.
env: lbforaging:Foraging-8x8-2p-2f-coop-v3
network: {architecture: team, reward: sum, shared: true, ids: true, masks: false}
stop: {env_steps: 995_000}
config:
  lr: [[0, 1e-3], [300_000, 1e-3], [1_000_000, 0]]
  optimism: [[0, 0.5], [150_000, 0.5], [250_000, 0]]
  normalize_observations: false  # with it, most seeds are slow to learn the second food
  num_envs_per_env_runner: 32
  train_batch_size_per_learner: 4096
  minibatch_size: 512
  num_epochs: 3
