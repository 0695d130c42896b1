# A GRU names the suit of the card that came four cards ago. Needs the popgym extra.
# Measured on seeds 500 to 504: a return of 0.998, and at least 0.996 on each.
env: popgym:popgym-RepeatPreviousEasy-v0
network: {coagents: {act: {inputs: [obs], model: gru}}, action: act}
stop: {env_steps: 98_000}
config:
  gamma: 0.5  # an action changes no later reward
  lambda_: 0.5
  lr: [[0, 3e-3], [100_000, 0]]
  model_config: {max_seq_len: 16}
  num_envs_per_env_runner: 32
