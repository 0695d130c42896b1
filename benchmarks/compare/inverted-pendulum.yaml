env: InvertedPendulum-v5
network: {architecture: learned_hold, execution_budget: 0.19}
stop: {env_steps: 300_000}
seed: 900
config: {initial_log_std: -1, max_kl: 0.03}
search:
  space:
    config.lr: [[[0, 5e-4], [300_000, 0]], [[0, 2e-3], [300_000, 0]], [[0, 8e-3], [300_000, 0]], [[0, 3e-2], [300_000, 0]]]
