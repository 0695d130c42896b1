env: LunarLander-v3
network:
  views: {gyro: {indices: [4, 5, 6, 7]}}
  coagents:
    plan: {inputs: [obs, plan@prev], output: {kind: multi_discrete, sizes: [3, 3, 3]}, latency: 12}
    act: {inputs: [gyro, plan], model: {hidden: [32, 32]}}
  action: act
stop: {env_steps: 2_000_000}
config:
  credit: hindsight
  gamma: 0.99
  lambda_: 0.95
  lr: [[0, 2e-3], [2_000_000, 0]]
  train_batch_size_per_learner: 4096
  num_envs_per_env_runner: 32
