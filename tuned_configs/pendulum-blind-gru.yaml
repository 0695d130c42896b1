# A GRU swings Pendulum up without seeing its velocity.
# Measured on seeds 900 to 904: a return of −173 ± 5, and at least −190 on all.
env: Pendulum-v1
wrappers: [{"coagent_envs:KeepEntries": {indices: [0, 1]}}]
network: {coagents: {act: {inputs: [obs], model: gru}}, action: act}
stop: {env_steps: 980_000}
