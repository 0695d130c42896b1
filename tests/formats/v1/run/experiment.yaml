format_version: 1
env: CartPole-v1
env_config: {max_episode_steps: 50}
network:
  coagents:
    terminate:
      inputs: [pole, option@prev]
      output: 2
      model: linear
    option:
      inputs: [obs]
      output: 3
      execute: {when: terminate, equals: 1}
      execute_first: true
      execution_cost: 0.01
      model:
        kind: mlp
        hidden: [4]
        activation: tanh
    plan:
      inputs: [option]
      output:
        kind: box
        low: -1
        high: 1
        shape: [2]
      execute: {every: 3, offset: 1}
      model: linear
    cells:
      inputs: [option]
      output: 2
      units: 3
      execute: 0.5
      initial:
        probabilities: [0.8, 0.2]
      model: tabular
    act:
      inputs: [obs, plan, cells]
      model: linear
      policy: actor
  action: act
  views:
    pole:
      indices: [2, 3]
  substeps: 2
algorithm: ppo
seed: 1
stop: {return: 475.0, env_steps: 1000}
config:
  critic: shared
  critic_model: linear
  discount_weighting: false
  normalize_observations: true
  gamma: 0.99
  lambda_: 0.95
  lr: 0.05
  train_batch_size_per_learner: 250
  minibatch_size: 125
  num_epochs: 6
  clip_param: 0.2
  use_kl_loss: true
  entropy_coeff: 0.0
  vf_loss_coeff: 1.0
  vf_clip_param: .inf
  num_envs_per_env_runner: 4
  batch_mode: truncate_episodes
versions:
  coagent-rllib: "0.1.0"
  python: "3.11.7"
  ray: "2.61.0"
  torch: "2.13.0+cpu"
  gymnasium: "1.2.2"
  pettingzoo: "1.28.0"
  numpy: "2.4.6"
