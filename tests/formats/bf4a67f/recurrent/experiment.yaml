format_version: 3
env: CartPole-v1
env_config: {}
wrappers:
- "coagent_envs:KeepEntries":
    indices: [0, 2]
network:
  coagents:
    slow:
      inputs: [obs]
      output: 2
      execute: {every: 4}
      model:
        kind: gru
        hidden: [4]
        cell: 3
    act:
      inputs: [obs, slow, reward@last]
      model:
        kind: lstm
        hidden: [4]
        cell: 3
  action: act
algorithm: ppo
seed: 0
stop: {env_steps: 600}
config:
  critic: shared
  critic_model: mlp
  discount_weighting: false
  normalize_observations: true
  gamma: 0.99
  lambda_: 0.95
  lr: 0.01
  train_batch_size_per_learner: 200
  minibatch_size: 100
  num_epochs: 2
  clip_param: 0.2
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
    fcnet_hiddens: [4]
versions:
  coagent-rllib: "0.2.0"
  python: "3.11.2"
  ray: "2.61.0"
  torch: "2.13.0+cpu"
  gymnasium: "1.2.2"
  pettingzoo: "1.28.0"
  numpy: "2.4.6"
