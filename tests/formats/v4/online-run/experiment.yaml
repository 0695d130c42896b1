format_version: 4
env: coagent_envs/Dispatch-v0
env_config: {machines: 2, shift: 30}
network:
  architecture: team
  duration: {info: elapsed}
  model: tabular
  agents: [machine_0, machine_1]
  masks: true
algorithm: actor_critic
seed: 0
stop: {env_steps: 1000}
config:
  gamma: 0.99
  lambda_: 0.8
  lr: null
  critic_lr: null
  discount_weighting: true
  trials: 1
versions:
  coagent-rllib: "0.2.0"
  python: "3.11.2"
  ray: "2.61.0"
  torch: "2.13.0+cpu"
  gymnasium: "1.2.2"
  pettingzoo: "1.28.0"
  numpy: "2.4.6"
