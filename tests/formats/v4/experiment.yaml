format_version: 4
env: CartPole-v1
network:
  coagents:
    option: {inputs: [obs], output: 3, execute: {every: 2}}
    cells: {inputs: [option], output: 2, units: 3, model: tabular}
    act: {inputs: [obs, cells]}
  action: act
seed: 1
stop: {env_steps: 1000}
config:
  preset: auto
  gamma: 0.99
  max_gamma: 0.995
  lambda_: 0.9
  lr: [[0, 2e-3], [50%, 2e-3], [100%, 0]]
  optimizer: {type: soap, precondition_frequency: 5}
  max_kl: 0.06
  clip_param: 0.2
  use_kl_loss: false
  train_batch_size_per_learner: 128
  minibatch_size: 64
  num_epochs: 2
  reuse_batches: 3
  batch_mode: truncate_episodes
  credit: hindsight
  entropy_coeff: 0.003
  novelty_bonus: [[0, 1], [500, 0]]
  initial_log_std: 0
  normalize_observations: true
  observation_limit: 2
  model_config: {fcnet_hiddens: [4], fcnet_activation: tanh}
  num_envs_per_env_runner: 4
search:
  space: {config.lr: {loguniform: [1e-3, 1e-1]}}
  samples: 2
