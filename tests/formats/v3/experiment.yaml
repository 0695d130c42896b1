format_version: 3
env: coagent_envs/Dispatch-v0
env_config: {machines: 2, shift: 30}
network:
  coagents:
    option: {inputs: [obs], output: 3, execute: {every: 2}, model: {kind: gru, hidden: [], cell: 3}}
    cells: {inputs: [option], output: 2, units: 3, model: tabular}
    machine_0:
      inputs: [obs, cells, id]
      execute: {flag: {info: [machine_0, acts]}}
      mask: {info: [machine_0, action_mask]}
      idle: 0
    machine_1:
      inputs: [obs]
      execute: {flag: {info: [machine_1, acts]}}
      mask: {info: [machine_1, action_mask]}
      model: {kind: mlp, activation: GELU}
  action: {machine_0: machine_0, machine_1: machine_1}
  views: {id: {value: 1, space: 3}}
  duration: {info: elapsed}
seed: 1
stop: {env_steps: 1000}
config:
  lr: 2e-2
  clip_param: [[0, 0.3], [1000, 0.1]]
  critic_model: linear
  model_config:
    {use_lstm: true, lstm_cell_size: 2, lstm_use_prev_reward: true, max_seq_len: 5, fcnet_hiddens: [4], head_fcnet_hiddens: [3]}
  num_envs_per_env_runner: 4
  train_batch_size_per_learner: 250
  minibatch_size: 125
search:
  space: {config.lr: {loguniform: [1e-3, 1e-1]}}
  samples: 2
