format_version: 2
env: coagent_envs/Dispatch-v0
env_config: {machines: 2, shift: 30}
wrappers:
- TimeLimit: {max_episode_steps: 15}
network:
  coagents:
    gate:
      inputs: [obs]
      output: 2
      model:
        kind: linear
        prior: [0.7, 0.3]
    option:
      inputs: [obs]
      output: 3
      execute: {when: gate}
      execute_first: true
      execution_budget: 0.2
      model: linear
    cells:
      inputs: [option]
      output: 2
      units: 3
      model: tabular
    machine_0:
      inputs: [obs, option, cells]
      execute:
        flag:
          info: [machine_0, acts]
      mask:
        info: [machine_0, action_mask]
      model:
        kind: mlp
        hidden: [4]
        heads: option
    machine_1:
      inputs: [obs]
      execute:
        flag:
          info: [machine_1, acts]
      mask:
        info: [machine_1, action_mask]
      model: linear
  action: {machine_0: machine_0, machine_1: machine_1}
  duration: {info: elapsed}
algorithm: ppo
seed: 1
stop: {env_steps: 1000}
config:
  critic: local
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
  use_kl_loss: false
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
