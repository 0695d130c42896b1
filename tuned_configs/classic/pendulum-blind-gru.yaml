# A GRU swings Pendulum up without seeing its velocity.
# Measured on seeds 900 to 904: a return of −165 ± 2, and at least −250 on all.
env: Pendulum-v1
wrappers: [{"coagent_envs:KeepEntries": {indices: [0, 1]}}]
network: {coagents: {act: {inputs: [obs], model: gru}}, action: act}
stop: {env_steps: 980_000}
config:
  gamma: 0.95
  lambda_: 0.98  # the critic can only guess the velocity, so little is left to it
  lr: [[0, 3e-3], [1_000_000, 0]]
  entropy_coeff: [[0, 0.01], [700_000, 0]]
  max_kl: 0.01
  grad_clip: 0.5
  model_config: {max_seq_len: 12, lstm_bias_initializer: zeros_, head_fcnet_hiddens: [64]}
  num_envs_per_env_runner: 64
  train_batch_size_per_learner: 16384
  minibatch_size: 1024
  num_epochs: 8
