format_version: 4
env: CartPole-v1
env_config: {}
network:
  coagents:
    option:
      inputs: [obs]
      output: 3
      execute: {every: 2}
    cells:
      inputs: [option]
      output: 2
      units: 3
      model: tabular
    act:
      inputs: [obs, cells]
  action: act
algorithm: ppo
seed: 1
stop: {env_steps: 1000}
config:
  preset: auto
  critic: shared
  critic_model: mlp
  discount_weighting: false
  normalize_observations: true
  gamma: 0.99
  lambda_: 0.9
  lr:
  - [0, 0.002]
  - - "50%"
    - 0.002
  - - "100%"
    - 0.0
  train_batch_size_per_learner: 128
  minibatch_size: 64
  num_epochs: 2
  clip_param: 0.2
  use_kl_loss: false
  entropy_coeff: 0.003
  vf_loss_coeff: 1.0
  vf_clip_param: .inf
  num_envs_per_env_runner: 4
  batch_mode: truncate_episodes
  credit: hindsight
  max_kl: 0.06
  initial_log_std: 0.0
  algorithm_config_overrides_per_module: {}
  max_gamma: 0.995
  optimizer: {type: soap, precondition_frequency: 5}
  reuse_batches: 3
  novelty_bonus:
  - [0, 1.0]
  - [500, 0.0]
  observation_limit: 2.0
  model_config:
    fcnet_activation: tanh
    fcnet_hiddens: [4]
versions:
  coagent-rllib: "0.2.0"
  python: "3.11.2"
  ray: "2.61.0"
  torch: "2.13.0+cpu"
  gymnasium: "1.2.2"
  pettingzoo: "1.28.0"
  numpy: "2.4.6"
