format_version: 4
env: coagent_envs/Swing-v0
network:
  architecture: residual
  base: coagent_envs:SwingPlanner
  batched: true
  chunk: 32
  latency: {low: 2, high: 2, per: episode}
  max_age: 9
  scale: 0.25
  model: {hidden: [4]}
stop: {env_steps: 256}
config: {preset: auto, train_batch_size: 128, bound_penalty: 0.1, lr: 0.05}
