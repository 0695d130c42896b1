# A GRU swings Pendulum up without seeing its velocity.
# Measured on seed 900: a return of −158.
env: Pendulum-v1
wrappers: [{"coagent_envs:KeepEntries": {indices: [0, 1]}}]
network: {coagents: {act: {inputs: [obs], model: gru}}, action: act}
stop: {env_steps: 980_000}
