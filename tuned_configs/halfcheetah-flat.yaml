# One policy on HalfCheetah. Needs the mujoco extra.
# Measured on seed 500: a return of 6,287.
env: HalfCheetah-v5
network: {coagents: {act: {inputs: [obs]}}, action: act}
stop: {env_steps: 1_000_000}
