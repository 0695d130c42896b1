format_version: 1
env: coagent_envs/Gridworld-v0
env_config: {}
network:
  coagents:
    left:
      inputs: [obs]
      output: 2
      execute: 0.5
      model: tabular
    right:
      inputs: [obs]
      output: 2
      execute: 0.5
      model: tabular
    act:
      inputs: [left, right]
      execute: 0.5
      model: tabular
  action: act
algorithm: actor_critic
seed: 0
stop: {env_steps: 1000}
config:
  gamma: 1.0
  lambda_: 0.8
  lr: null
  critic_lr: null
  discount_weighting: true
  trials: 1
versions:
  coagent-rllib: "0.1.0"
  python: "3.11.7"
  ray: "2.61.0"
  torch: "2.13.0+cpu"
  gymnasium: "1.2.2"
  pettingzoo: "1.28.0"
  numpy: "2.4.6"
