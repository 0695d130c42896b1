# Two robots choose macro-actions. Early optimism leads them to the big box, which pays 300 and needs both.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 197,000 to 295,000 env steps.
env: pettingzoo/coagent_envs.box_pushing_v0
env_config: {size: 6}
network: team
stop: {return: 290, env_steps: 450_000}
config:
  gamma: 0.98
  lr: 3e-3
  optimism: [[0, 0.5], [100_000, 0.5], [200_000, 0]]
  clip_param: 0.5
  num_envs_per_env_runner: 64
  train_batch_size_per_learner: 32768  # the first batches must hold a few episodes that move the big box
  minibatch_size: 4096
  num_epochs: 4
