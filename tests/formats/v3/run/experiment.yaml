format_version: 3
env: coagent_envs/Dispatch-v0
env_config: {machines: 2, shift: 30}
network:
  coagents:
    option:
      inputs: [obs]
      output: 3
      execute: {every: 2}
      model:
        kind: gru
        hidden: []
        cell: 3
    cells:
      inputs: [option]
      output: 2
      units: 3
      model: tabular
    machine_0:
      inputs: [obs, cells, id]
      execute:
        flag:
          info: [machine_0, acts]
      mask:
        info: [machine_0, action_mask]
      idle: 0
    machine_1:
      inputs: [obs]
      execute:
        flag:
          info: [machine_1, acts]
      mask:
        info: [machine_1, action_mask]
      model: {kind: mlp, activation: GELU}
  action: {machine_0: machine_0, machine_1: machine_1}
  views:
    id: {value: 1, space: 3}
  duration: {info: elapsed}
algorithm: ppo
seed: 1
stop: {env_steps: 1000}
config:
  critic: shared
  critic_model: linear
  discount_weighting: false
  normalize_observations: true
  gamma: 0.99
  lambda_: 0.95
  lr: 0.02
  train_batch_size_per_learner: 250
  minibatch_size: 125
  num_epochs: 6
  clip_param:
  - [0, 0.3]
  - [1000, 0.1]
  use_kl_loss: false
  entropy_coeff: 0.0
  vf_loss_coeff: 1.0
  vf_clip_param: .inf
  num_envs_per_env_runner: 4
  batch_mode: truncate_episodes
  credit: sampled
  max_kl: null
  initial_log_std: auto
  model_config:
    use_lstm: true
    lstm_cell_size: 2
    lstm_use_prev_reward: true
    max_seq_len: 5
    fcnet_hiddens: [4]
    head_fcnet_hiddens: [3]
versions:
  coagent-rllib: "0.2.0"
  python: "3.11.7"
  ray: "2.61.0"
  torch: "2.13.0+cpu"
  gymnasium: "1.2.2"
  pettingzoo: "1.28.0"
  numpy: "2.4.6"
