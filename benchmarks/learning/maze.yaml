# The task of benchmarks/learning/planner.py, which measures the planner's latency and puts it in place of this one.
env: maze:Maze-v0
network:
  views: {where: {key: where}, senses: {key: senses}}
  coagents:
    plan: {inputs: [where], output: {kind: box, low: 0, high: 1, shape: [8, 2]}, function: maze:plan, latency: 7}
    ahead: {inputs: [where, plan], output: {kind: box, low: -4, high: 4, shape: [8, 2]}, function: maze:ahead, batched: true}
    drive: {inputs: [senses, ahead]}
  action: drive
stop: {env_steps: 60_000}
config:
  gamma: 0.9
  lambda_: 0.9
  lr: [[0, 2e-3], [60_000, 0]]
  train_batch_size_per_learner: 1024
  num_epochs: 10
