# A GRU that runs on every fiftieth step carries a cue for 1,000 steps.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 1,666,000 to 2,563,000 env steps.
env: coagent_envs/TMaze-v0
env_config: {length: 999}
network: {coagents: {act: {inputs: [obs], execute: {every: 50}, model: {kind: gru, hidden: [], cell: 32}}}, action: act}
stop: {return: 0.97, env_steps: 20_000_000}
config:
  gamma: 1
  critic: none
  lr: 5e-3
  model_config: {max_seq_len: 21}
  num_envs_per_env_runner: 128
  train_batch_size_per_learner: 128_000
  minibatch_size: 64_000
  num_epochs: 4
