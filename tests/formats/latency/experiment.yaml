format_version: 3
env: CartPole-v1
network:
  coagents:
    hint: {inputs: [act@prev], output: 2, function: tests.networks:checksum, latency: 2, concurrency: 2}
    plan: {inputs: [obs, hint], output: 3, model: linear, latency: {probabilities: [0, 0.5, 0.5]}}
    act: {inputs: [obs, plan], model: linear, latency: {low: 0, high: 1}}
  action: act
stop: {env_steps: 1}
config: {train_batch_size_per_learner: 64, num_envs_per_env_runner: 2, critic_model: linear, lr: 0.1}
