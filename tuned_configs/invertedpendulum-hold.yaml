# A gate that balances InvertedPendulum on at most a fifth of the steps. Needs the mujoco extra.
# Measured on seeds 900 to 904: a return of 996 ± 4, on 170 decisions an episode.
env: InvertedPendulum-v5
network: {architecture: learned_hold, execution_budget: 0.19}
stop: {env_steps: 300_000}
config:
  lr: [[0, 2e-3], [300_000, 0]]
  initial_log_std: -1
  max_kl: 0.03  # without it, one rare fall can undo the gate
