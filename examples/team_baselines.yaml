# Three machines choose jobs of unequal length. The env says who is free, what is on offer, and how long a step took.
env: coagent_envs/Dispatch-v0
network: {architecture: team, duration: {info: elapsed}}
stop: {env_steps: 20_000}
config: {gamma: 0.97, lr: 4e-3, train_batch_size: 1024, num_epochs: 4}  # every learner gets these
