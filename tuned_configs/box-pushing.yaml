# Two robots choose macro-actions. They learn to deliver both small boxes, and miss the big one, which pays 300.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 37,000 to 45,000 env steps.
env: pettingzoo/coagent_envs.box_pushing_v0
env_config: {size: 6}
network: team
stop: {return: 38, env_steps: 400_000}
config:
  gamma: 0.98
  lr: 3e-3
  num_envs_per_env_runner: 64
  train_batch_size_per_learner: 4096
  minibatch_size: 1024
  num_epochs: 4
