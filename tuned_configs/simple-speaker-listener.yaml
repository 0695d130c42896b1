# A speaker that talks on every fifth step guides a listener to its landmark. Needs the mpe extra.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 60,000 to 94,000 env steps.
env: pettingzoo/mpe2.simple_speaker_listener_v4
network:
  coagents:
    speak: {inputs: [goal], execute: {every: 5}}
    move: {inputs: [surroundings]}
  action: {speaker_0: speak, listener_0: move}
  views: {goal: {key: speaker_0}, surroundings: {key: listener_0}}
stop: {return: -12, env_steps: 300_000}
config:
  gamma: 0.9
  lambda_: 0.8
  lr: 2e-3
  num_envs_per_env_runner: 16
  train_batch_size_per_learner: 2000
  minibatch_size: 250
  num_epochs: 6
