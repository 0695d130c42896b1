# Three movers with one policy cover three landmarks. Needs the mpe extra.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 60,000 to 84,000 env steps.
env: pettingzoo/mpe2.simple_spread_v4
network:
  coagents:
    first: {inputs: [sight0], policy: mover}
    second: {inputs: [sight1], policy: mover}
    third: {inputs: [sight2], policy: mover}
  action: {agent_0: first, agent_1: second, agent_2: third}
  views: {sight0: {key: agent_0}, sight1: {key: agent_1}, sight2: {key: agent_2}}
stop: {return: -19, env_steps: 300_000}
config:
  gamma: 0.9
  lambda_: 0.8
  lr: 2e-3
  num_envs_per_env_runner: 16
  train_batch_size_per_learner: 2000
  minibatch_size: 250
  num_epochs: 6
