# A slow coagent sees where the lander is, 240 ms late. A fast one feels only its tilt and its legs. Needs Box2D.
# Measured on seeds 500 to 504: a return of 200 ± 6.
env: LunarLander-v3
network:
  views: {gyro: {indices: [4, 5, 6, 7]}}
  coagents:
    plan: {inputs: [obs, plan@prev], output: {kind: multi_discrete, sizes: [5, 5, 3]}, latency: 12}
    act: {inputs: [gyro, plan], model: {hidden: [32, 32]}}
  action: act
stop: {env_steps: 3_000_000}
config:
  credit: hindsight
  normalize_observations: true
  lambda_: 0.96
  lr: [[0, 2.5e-3], [3_000_000, 0]]
  entropy_coeff: [[0, 0.01], [2_400_000, 0]]
  train_batch_size_per_learner: 4096
  minibatch_size: 512
  num_epochs: 8
  num_envs_per_env_runner: 32
