# A GRU balances CartPole without seeing its velocities.
# Measured on seeds 900 to 904: a return of 499.8 ± 0.1, and at least 490 on all.
env: CartPole-v1
wrappers: [{"coagent_envs:KeepEntries": {indices: [0, 2]}}]
network: {coagents: {act: {inputs: [obs], model: gru}}, action: act}
stop: {env_steps: 297_000}
config:
  gamma: 0.99
  lambda_: 0.95
  lr: [[0, 2e-3], [300_000, 0]]
  max_kl: 0.01
  model_config: {max_seq_len: 16, lstm_bias_initializer: zeros_, head_fcnet_hiddens: [64]}
  num_envs_per_env_runner: 32
