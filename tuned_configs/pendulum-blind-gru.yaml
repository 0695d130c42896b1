# A GRU swings Pendulum up without seeing its velocity.
# Not yet measured.
env: Pendulum-v1
wrappers: [{"coagent_envs:KeepEntries": {indices: [0, 1]}}]
network: {coagents: {act: {inputs: [obs], model: gru}}, action: act}
stop: {env_steps: 597_000}
config:
  gamma: 0.95
  lambda_: 0.9
  lr: [[0, 2e-3], [600_000, 0]]
  model_config: {max_seq_len: 16}
  num_envs_per_env_runner: 32
