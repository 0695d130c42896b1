# A GRU swings Pendulum up without seeing its velocity.
# Measured on seeds 500 to 504: a return of −205 ± 9, or −238 ± 12 on a CPU without AVX-512.
env: Pendulum-v1
wrappers: [{"coagent_envs:KeepEntries": {indices: [0, 1]}}]
network: {coagents: {act: {inputs: [obs], model: gru}}, action: act}
stop: {env_steps: 990_000}
config:
  gamma: 0.95
  lambda_: 0.98  # the critic can only guess the velocity, so little is left to it
  lr: [[0, 3e-3], [1_000_000, 0]]
  max_kl: 0.02
  grad_clip: 0.5
  model_config: {max_seq_len: 8, lstm_bias_initializer: zeros_}  # a short memory shows the velocity best
  num_envs_per_env_runner: 64
  train_batch_size_per_learner: 8192
  minibatch_size: 512
  num_epochs: 8
